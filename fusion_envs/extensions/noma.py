"""Non-orthogonal multiple access (NOMA)."""

from typing import Any

import numpy as np

import fusion_envs


class Noma(fusion_envs.Extension):
    """All who send to one provider use its whole band.

    The provider decodes the strongest signal first, and then takes it away. So a sender is
    disturbed only by the weaker ones.
    """

    def start(self, step: Any) -> None:
        if not step.scenario.shared_band:
            raise fusion_envs.InputError("NOMA needs shared_band = true, or no band is shared.")

    def transmit(self, step: Any) -> None:
        users = step.users
        if "band_weight" in users.decisions or "band_weight" in step.providers.decisions:
            raise fusion_envs.InputError(
                "With noma each sender uses the whole band, so there are no shares of it. Give "
                'shares the argument of = "speed".'
            )
        for provider in np.unique(users.target[users.target >= 0]):
            senders = np.flatnonzero(users.target == provider)
            weakest_first = senders[np.argsort(users.sinr[senders], kind="stable")]
            signals = users.sinr[weakest_first]
            weaker = np.concatenate([[0], signals[:-1].cumsum()])
            users.sinr[weakest_first] = signals / (1 + weaker)
            users.band[senders] = step.scenario.bandwidth
