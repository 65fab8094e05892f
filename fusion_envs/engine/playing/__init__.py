"""Asking methods and users' functions, and playing whole episodes with them."""
