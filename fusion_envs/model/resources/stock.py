"""Taking stock before the users choose: their links, their queues, and what providers hold."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record
from fusion_envs.model.providers import ACTIONS, LOCAL, POOL, kind_of, place_of
from fusion_envs.model.resources.rules import action_to
from fusion_envs.model.step.links import snr_of
from fusion_envs.model.step.slot import is_open

_NEWS = 0.25
"""The weight of the present step in a link's running mean."""


@kernel
def describe_hosts(
    params: Record,
    steps_left: int,
    deployed: np.ndarray,
    swarms: np.ndarray,
    last_traffic: np.ndarray,
    queued: np.ndarray,
    hosts: np.ndarray,
) -> None:
    """Fill `hosts`, from the providers that are `deployed`."""
    seconds_left = steps_left * params.step_seconds
    for p, host in enumerate(hosts):
        provider = deployed[p]
        host.seats = provider.seats
        host.speed = provider.speed
        host.cycle_cost = provider.cycle_cost
        host.upkeep = provider.upkeep / params.steps_per_slot
        host.senders = last_traffic[p].senders
        host.parts = last_traffic[p].parts
        host.cycles = 0.0
        if not provider.seats:
            host.window = 0.0
        elif kind_of(p) == POOL:
            host.window = min(params.step_seconds + swarms[place_of(p)].spare, seconds_left)
        else:
            host.window = seconds_left
    for job in queued:
        if job.bits == 0 and job.remote_cycles > 0:
            hosts[job.host].cycles += job.remote_cycles


@kernel
def open_links(
    params: Record, tasks: np.ndarray, options: np.ndarray, hosts: np.ndarray, links: np.ndarray
) -> None:
    """Give `links` their providers and SNRs. A link to a closed provider is closed."""
    for j in range(len(links)):
        for action in range(ACTIONS):
            link = links[j, action]
            option = options[j, action]
            link.provider = -1
            link.snr = 0.0
            link.mean_snr = 0.0
            link.rivals = 0
            if is_open(option, hosts):
                link.provider = option.provider
                link.snr = snr_of(params, tasks[j], option)


@kernel
def recall_links(
    params: Record,
    hosts: np.ndarray,
    last_links: np.ndarray,
    last_usage: np.ndarray,
    links: np.ndarray,
) -> None:
    """Give the open `links` what follows from the last step: their running means and rivals."""
    for j in range(len(links)):
        for action in range(1, ACTIONS):
            link = links[j, action]
            if link.provider < 0:
                continue
            link.mean_snr = link.snr
            last_action = action_to(last_links[j], link.provider)
            if last_action != LOCAL:
                last_mean = last_links[j, last_action].mean_snr
                link.mean_snr = last_mean + _NEWS * (link.snr - last_mean)

            if params.shared_band:
                link.rivals = hosts[link.provider].senders
                if last_usage[j].target == link.provider:  # A user is not its own rival.
                    link.rivals -= 1


@kernel
def describe_queues(
    devices: np.ndarray,
    links: np.ndarray,
    hosts: np.ndarray,
    queued: np.ndarray,
    queues: np.ndarray,
) -> None:
    """Fill `queues`, which holds zeros, from the tasks that are `queued`."""
    for j, device in enumerate(devices):
        queues[j].speed = device.speed
        queues[j].power = device.power
        queues[j].radio_power = device.radio_power
    for job in queued:
        owner = queues[job.user]
        seconds_left = job.deadline - job.age
        if job.local_cycles > 0:
            owner.cycles += job.local_cycles
            owner.processor_urgency += job.urgency
            owner.needed_speed = max(owner.needed_speed, owner.cycles / seconds_left)
        if job.bits > 0:
            owner.bits += job.bits
            owner.radio_urgency += job.urgency
            owner.needed_rate = max(owner.needed_rate, owner.bits / seconds_left)
            if owner.target == LOCAL:
                owner.target = action_to(links[job.user], job.provider)
        elif job.remote_cycles > 0 or job.wait > 0:
            seconds = job.wait
            if job.remote_cycles > 0:
                host = hosts[job.host]
                seconds += job.remote_cycles * max(1, host.parts) / host.speed
            owner.remote_urgency += job.urgency
            owner.remote_seconds = max(owner.remote_seconds, seconds)
            owner.remote_need = max(owner.remote_need, seconds / seconds_left)
