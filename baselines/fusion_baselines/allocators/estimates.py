"""How long a user can expect things to take, if the others go on as in the last step."""

import numpy as np

from fusion_envs.core import Record, kernel
from fusion_envs.model import LOCAL, usual_rate


@kernel
def radio_seconds(params: Record, device: Record, links: np.ndarray, power: float) -> float:
    """The time that a user's radio needs for its queue, over the link of the first part."""
    if device.target == LOCAL:
        return 0.0
    return device.bits / usual_rate(params, links[device.target], power)


@kernel
def computing_seconds(host: Record, cycles: float) -> float:
    """The time that a provider needs for one more part."""
    return cycles * (1 + host.parts) / host.speed
