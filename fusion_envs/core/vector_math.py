"""log and exp of whole arrays, in place and to the last digits.

Numba calls the C library for one number at a time. These loops compile to vector instructions.
"""

import math

import numpy as np

from fusion_envs.core.compiled import kernel

LN2 = math.log(2)
_LN2_HEAD = 0.693145751953125  # It has so few bits that its multiples are exact.
_LN2_TAIL = 1.4286068203094173e-06
# The bits of √½. Subtracting them splits a number so that m lies between √½ and √2.
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The coefficients of the two series, with the highest power first, for Horner's rule.
_ATANH = tuple(2 / (2 * n + 1) for n in reversed(range(11)))
_TAYLOR = tuple(1 / math.factorial(n) for n in reversed(range(14)))


@kernel
def log_all(values: np.ndarray) -> None:
    """For positive, normal numbers. With x = m·2^k, log m is 2·atanh((m - 1) / (m + 1))."""
    for n in range(len(values)):
        bits = np.float64(values[n]).view(np.int64)
        k = (bits - _ROOT_HALF) >> 52
        m = np.int64(bits - (k << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        series = 0.0
        for coefficient in _ATANH:
            series = series * (s * s) + coefficient
        values[n] = k * LN2 + s * series


@kernel
def exp_all(values: np.ndarray) -> None:
    """For numbers within ±700. With x = k·log 2 + r, exp r is its Taylor series."""
    for n in range(len(values)):
        k = np.rint(values[n] / LN2)
        r = values[n] - k * _LN2_HEAD - k * _LN2_TAIL
        series = 0.0
        for coefficient in _TAYLOR:
            series = series * r + coefficient
        # A float's exponent stands above 52 bits of fraction, and has a bias of 1023.
        two_to_the_k = np.int64((np.int64(k) + 1023) << 52).view(np.float64)
        values[n] = series * two_to_the_k
