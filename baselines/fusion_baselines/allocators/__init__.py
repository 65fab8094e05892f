"""Allocators: rules that run each device, in a scenario with device queues."""
