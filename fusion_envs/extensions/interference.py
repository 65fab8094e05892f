"""Interference between the users of different providers."""

from typing import Any

import numpy as np

import fusion_envs


class Interference(fusion_envs.Extension):
    """An upload is disturbed by all who send to other providers, and have a link to its own.

    SINR = signal ÷ (1 + reuse × the sum of their signals there), all in multiples of the noise.

    Args:
        reuse: The share of their power that falls into the upload's band, from 0 to 1.
    """

    def __init__(self, reuse: float = 0.002) -> None:
        if not 0 <= reuse <= 1:
            raise ValueError("`reuse` is a share from 0 to 1.")
        self.reuse = reuse

    def transmit(self, step: Any) -> None:
        users = step.users
        senders = np.flatnonzero((users.target >= 0) & (users.sinr > 0))
        targets = users.target[senders]
        heard = users.power[senders, None] * users.snr[senders]  # By each provider.
        signals = heard[np.arange(len(senders)), targets]
        from_others = heard.sum(axis=0) - np.bincount(targets, signals, len(step.providers))
        noise = (
            signals / users.sinr[senders]
        )  # It is 1, unless an earlier extension has added some.
        users.sinr[senders] = signals / (noise + self.reuse * from_others[targets].clip(0))
