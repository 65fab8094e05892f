"""Arrays of records: their types, their manual, and their check on the way into a kernel."""

from typing import Any, ClassVar, TypeAlias, TypeVar, get_args

import numpy as np

from fusion_envs.core.errors import InputError

Record: TypeAlias = Any
"""One row of a structured array. Kernels read its fields as attributes."""
Fields = TypeVar("Fields", bound=type)
FLOAT, WHOLE, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)

_meanings: dict[np.dtype, list[str]] = {}


def record_type(**fields: str) -> np.dtype:
    """A structured dtype for compiled code. Each field is given as its type, then its meaning."""
    parts = {name: text.partition(" ") for name, text in fields.items()}
    dtype = np.dtype([(name, kind) for name, (kind, _, _) in parts.items()], align=True)
    _meanings[dtype] = [f"- {name}: {meaning}" for name, (_, _, meaning) in parts.items()]
    return dtype


def documented(named_tuple: Fields) -> Fields:
    """Give `help` each field's `Annotated[type, text]`, and the fields of a dtype that follows."""
    for name, annotation in named_tuple.__annotations__.items():
        _, text, *dtypes = get_args(annotation)
        lines = [text, *(line for dtype in dtypes for line in ("", *_meanings[dtype]))]
        getattr(named_tuple, name).__doc__ = "\n".join(lines)
    return named_tuple


class Extensible:
    """For a named tuple that programs unpack, and that so must take new fields as attributes."""

    EXTRAS: ClassVar[tuple[str, ...]] = ()

    def _replace(self, **changes: Any) -> Any:
        extras = vars(self) | {name: changes.pop(name) for name in self.EXTRAS if name in changes}
        changed = super()._replace(**changes)  # type: ignore[misc]
        vars(changed).update(extras)
        return changed


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. It guards against slips, but a user's code needs a `private_copy`."""
    view = array.view()
    view.setflags(False)  # type: ignore[call-arg]  # A keyword takes twice as long.
    return view


def seal(*arrays: np.ndarray, writable: bool = False) -> tuple[np.ndarray, ...]:
    """Make arrays that have just been filled read-only, or open them to be filled again."""
    for array in arrays:
        array.setflags(writable)  # type: ignore[call-arg]
    return arrays


def checked_array(what: str, array: Any, dtype: np.dtype, *shape: int) -> np.ndarray:
    """The array as a kernel needs it, which checks no index. A first length of -1 means any."""
    fits = type(array) is np.ndarray and (array.dtype is dtype or array.dtype == dtype)
    if not (fits and array.flags.c_contiguous):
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
