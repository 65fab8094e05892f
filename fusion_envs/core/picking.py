"""The best few of many, without a sort."""

import numpy as np

from fusion_envs.core.compiled import kernel


@kernel
def pick_highest(claims: np.ndarray, picks: np.ndarray) -> None:
    """Fill `picks` with the places of the highest claims, the highest first. `claims` is used up.

    A claim of -inf is none, and any picks that are left over are -1.
    """
    for n in range(len(picks)):
        best = claims.argmax()
        picks[n] = best if claims[best] > -np.inf else -1
        claims[best] = -np.inf
