"""What a user sees of its device and its providers, and the state that a central critic sees."""

from collections.abc import Sequence

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import columns, rescale, scaled, scaling
from fusion_envs.core.records import Record
from fusion_envs.model.providers import ACTIONS, LOCAL
from fusion_envs.model.resources.devices import Devices, checked_devices
from fusion_envs.model.resources.rules import bits_per_hertz, usual_rate
from fusion_envs.model.scenario import DECISIONS
from fusion_envs.model.signals import Shapes, as_trained, with_features
from fusion_envs.resources.features import FEATURES, LINK_FEATURES, PROVIDER_FEATURES, USER_FEATURES

# Where each feature stands in its part of a row, and how it is scaled.
_USER, _USER_SCALE = columns(USER_FEATURES), scaling(USER_FEATURES)
_LINK, _LINK_SCALE = columns(LINK_FEATURES), scaling(LINK_FEATURES)
_PROVIDER, _PROVIDER_SCALE = columns(PROVIDER_FEATURES), scaling(PROVIDER_FEATURES)
_WIDTH = len(FEATURES)
_DECIDES = [getattr(_USER, f"decides_{name}") for name in DECISIONS]


def observe_devices(devices: Devices) -> np.ndarray:
    """Every user's observation, as the resources environment gives it: (users, features)."""
    features = getattr(devices, "features", {})
    devices = checked_devices(devices)
    steps_left = devices.scenario.episode_steps - devices.step
    # The kernel takes a batch, so each array gets a first axis of one episode.
    rows = observe(
        devices.parameters,
        steps_left,
        devices.has_task[None],
        devices.tasks[None],
        devices.queues[None],
        devices.links[None],
        devices.providers[None],
    )
    return with_features(rows[0], features)


def observe_as_trained(
    devices: Devices, decisions: Sequence[str], features: Shapes | None
) -> np.ndarray:
    """The same, for a policy that has always seen these decisions and further features."""
    if features is not None and isinstance(devices, Devices):
        devices = devices._replace(features=as_trained(devices.features, features, "feature"))
    rows = observe_devices(devices)
    rows[:, _DECIDES] = [name in decisions for name in DECISIONS]
    return rows


def decisions_in(row: np.ndarray) -> tuple[str, ...] | None:
    """The decisions that a user's features show, or None if those have been rescaled."""
    flags = row[_DECIDES]
    if not np.isin(flags, (0, 1)).all():
        return None
    return tuple(name for name, flag in zip(DECISIONS, flags, strict=True) if flag)


@kernel
def observe(
    parameters: np.ndarray,
    steps_left: int,
    has_task: np.ndarray,
    tasks: np.ndarray,
    queues: np.ndarray,
    links: np.ndarray,
    providers: np.ndarray,
) -> np.ndarray:
    """(episodes, users, features)."""
    params = parameters[0]
    rows = np.zeros((*tasks.shape, _WIDTH), np.float32)
    for e in range(len(rows)):
        provider_rows = describe_providers(parameters, providers[e])
        for j in range(rows.shape[1]):
            row = rows[e, j]
            task, device = tasks[e, j], queues[e, j]
            if has_task[e, j]:
                _describe_task(params, task, device, row)
            _describe_device(params, device, links[e, j, device.target], row)
            _describe_world(params, steps_left, row)
            for column in range(len(_USER)):
                row[column] = scaled(row[column], _USER_SCALE, column)

            for action in range(1, ACTIONS):
                link = links[e, j, action]
                if link.provider < 0:
                    continue
                first = len(_USER) + len(_LINK) * (action - 1)
                for column in range(len(_PROVIDER)):
                    row[first + column] = provider_rows[link.provider, column]
                row[first + _LINK.is_target] = action == device.target
                host = providers[e, link.provider]
                _describe_link(params, task, has_task[e, j], link, host, row, first)
    return rows


@kernel
def describe_providers(parameters: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    """The scaled `PROVIDER_FEATURES` of each provider. Those of a closed one are 0."""
    step_seconds = parameters[0].step_seconds
    rows = np.zeros((len(hosts), len(_PROVIDER)), np.float32)
    for p, host in enumerate(hosts):
        if host.seats:
            rows[p, _PROVIDER.valid] = 1
            rows[p, _PROVIDER.speed] = host.speed
            rows[p, _PROVIDER.senders] = host.senders
            rows[p, _PROVIDER.parts] = host.parts
            rows[p, _PROVIDER.backlog] = host.cycles / host.speed / step_seconds
            rows[p, _PROVIDER.window] = host.window / step_seconds
    rescale(rows, _PROVIDER_SCALE)
    return rows


@kernel
def _describe_task(params: Record, task: Record, device: Record, row: np.ndarray) -> None:
    row[_USER.has_task] = 1
    row[_USER.machine] = task.machine
    row[_USER.bits] = task.bits
    row[_USER.cycles] = task.cycles
    row[_USER.urgency] = task.urgency * params.step_seconds
    row[_USER.deadline] = task.deadline / params.step_seconds
    row[_USER.local_steps] = task.cycles / device.speed / params.step_seconds


@kernel
def _describe_device(params: Record, device: Record, target: Record, row: np.ndarray) -> None:
    """`target` is the link over which the radio's first part goes."""
    seconds = params.step_seconds
    row[_USER.device_speed] = device.speed
    row[_USER.processor_cost] = params.energy_value * device.power * seconds
    row[_USER.processor_steps] = device.cycles / device.speed / seconds
    row[_USER.processor_urgency] = device.processor_urgency * seconds
    row[_USER.needed_frequency] = device.needed_speed / device.speed
    row[_USER.radio_cost] = params.energy_value * device.radio_power * seconds
    if device.target != LOCAL:
        rate = usual_rate(params, target, 1.0)
        row[_USER.radio_steps] = device.bits / rate / seconds
        row[_USER.radio_urgency] = device.radio_urgency * seconds
        row[_USER.needed_rate] = device.needed_rate / rate
    row[_USER.remote_steps] = device.remote_seconds / seconds
    row[_USER.remote_urgency] = device.remote_urgency * seconds
    row[_USER.remote_need] = device.remote_need


@kernel
def _describe_world(params: Record, steps_left: int, row: np.ndarray) -> None:
    row[_USER.steps_left] = steps_left
    row[_USER.step_seconds] = params.step_seconds
    row[_USER.bandwidth] = params.bandwidth
    row[_USER.drop_cost] = params.drop_cost
    row[_USER.mean_urgency] = params.mean_urgency * params.step_seconds
    row[_USER.decides_share] = params.decides_share
    row[_USER.decides_power] = params.decides_power
    row[_USER.decides_frequency] = params.decides_frequency


@kernel
def _describe_link(
    params: Record,
    task: Record,
    has_task: bool,
    link: Record,
    host: Record,
    row: np.ndarray,
    first: int,
) -> None:
    """Fill in the scaled features from `rivals` on, for the link whose columns begin at `first`."""
    row[first + _LINK.rivals] = link.rivals
    row[first + _LINK.efficiency] = bits_per_hertz(link.snr)
    row[first + _LINK.mean_efficiency] = bits_per_hertz(link.mean_snr)
    if has_task:
        rate = usual_rate(params, link, 1.0)
        speed = host.speed / (1 + host.parts)
        row[first + _LINK.send_steps] = task.bits / rate / params.step_seconds
        row[first + _LINK.compute_steps] = task.cycles / speed / params.step_seconds
    for column in range(_LINK.rivals, len(_LINK)):
        row[first + column] = scaled(row[first + column], _LINK_SCALE, column)
