"""Arrays on their way into a kernel, which checks no index and no type."""

from typing import Any

import numpy as np

from fusion_envs.core.compiled import frozen
from fusion_envs.core.errors import InputError

FLOAT = np.dtype(np.float64)


def checked_array(what: str, array: Any, dtype: np.dtype, *shape: int) -> np.ndarray:
    """The array with that type and shape, contiguous and read-only. -1 stands for any length."""
    if not (type(array) is np.ndarray and array.dtype is dtype and array.flags.c_contiguous):
        array = _converted(what, array, dtype)
    found = array.shape
    if found != shape and (len(found) != len(shape) or shape[0] != -1 or found[1:] != shape[1:]):
        raise InputError(f"{what} has the shape {found}, not {str(shape).replace('-1', 'n')}.")
    return frozen(array) if array.flags.writeable else array


def _converted(what: str, values: Any, dtype: np.dtype) -> np.ndarray:
    try:
        array = np.asarray(values)
        result = np.zeros(array.shape, dtype)
        if missing := [name for name in dtype.names or () if name not in (array.dtype.names or ())]:
            raise InputError(f"it lacks the fields {', '.join(missing)}")
        for name in dtype.names or (...,):
            np.copyto(result[name], array[name], "same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of the right type: {error}.") from None
    return result
