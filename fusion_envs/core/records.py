"""Arrays of records: their types, their manual, and their check on the way into a kernel."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, TypeAlias, TypeVar, get_args

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.core.interpreted import IS_INTERPRETED, with_attributes

Record: TypeAlias = Any
"""One row of a structured array. Kernels read its fields as attributes."""
Fields = TypeVar("Fields", bound=type)
FLOAT, WHOLE, BOOL = np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_)
NOTHING: Mapping[str, Any] = MappingProxyType({})
"""An empty dict that a class can share with all its objects."""

_meanings: dict[np.dtype, list[str]] = {}


def record_type(**fields: str) -> np.dtype:
    """A structured dtype for compiled code. Each field is given as its type, then its meaning."""
    layout = []
    meanings = []
    for name, text in fields.items():
        kind, _, meaning = text.partition(" ")
        layout.append((name, kind))
        meanings.append(f"- {name}: {meaning}")
    dtype = np.dtype(layout, align=True)
    if IS_INTERPRETED:  # Kernels make arrays of this type themselves, and read their attributes.
        dtype = with_attributes(dtype)
    _meanings[dtype] = meanings
    return dtype


def documented(named_tuple: Fields) -> Fields:
    """Give `help` each field's `Annotated[type, text]`, and the fields of a dtype that follows."""
    for name, annotation in named_tuple.__annotations__.items():
        _, text, *dtypes = get_args(annotation)
        lines = [text]
        for dtype in dtypes:
            lines += ["", *_meanings[dtype]]
        getattr(named_tuple, name).__doc__ = "\n".join(lines)
    return named_tuple


class Extensible:
    """A base for a named tuple that programs unpack, so that its length must never change.

    New fields are attributes, which `EXTRAS` names. `_replace` keeps them, and can change them.
    """

    EXTRAS: ClassVar[tuple[str, ...]] = ()

    def _replace(self, **changes: Any) -> Any:
        extras = vars(self).copy()
        for name in self.EXTRAS:
            if name in changes:
                extras[name] = changes.pop(name)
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
    """The array with the type and shape that a kernel needs, as kernels check no index.

    The result is read-only. A first length of -1 in `shape` means any length.
    """
    has_type = type(array) is np.ndarray and (array.dtype is dtype or array.dtype == dtype)
    if not (has_type and array.flags.c_contiguous):
        array = _converted(what, array, dtype)
    found = array.shape
    if found != shape:
        has_open_length = len(found) == len(shape) and shape[0] == -1
        if not (has_open_length and found[1:] == shape[1:]):
            wanted = str(shape).replace("-1", "n")
            raise InputError(f"{what} has the shape {found}, not {wanted}.")
    return frozen(array) if array.flags.writeable else array


def checked_numbers(what: str, numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The numbers as floats, if they have that shape and none is NaN."""
    try:
        array = np.asarray(numbers)
    except ValueError:
        raise InputError(
            f"{what} must have the shape {shape}, not rows of unequal length."
        ) from None
    if array.shape != shape or array.dtype.kind not in "fiub":
        raise InputError(
            f"{what} must be numbers of the shape {shape}, not {array.shape} of {array.dtype}."
        )
    array = array.astype(np.float64, order="C")
    if np.isnan(array).any():
        raise InputError(f"{what} holds NaN, at {np.argwhere(np.isnan(array))[0].tolist()}.")
    return array


def _converted(what: str, values: Any, dtype: np.dtype) -> np.ndarray:
    try:
        array = np.asarray(values)
        result = np.zeros(array.shape, dtype)
        if dtype.names:
            _copy_fields(array, result)
        else:
            np.copyto(result, array, "same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of the right type: {error}.") from None
    return result


def _copy_fields(source: np.ndarray, target: np.ndarray) -> None:
    """Fill the target's fields by name. Numpy itself would match them by position."""
    wanted = target.dtype.names or ()
    given = source.dtype.names or ()
    missing = [name for name in wanted if name not in given]
    if missing:
        raise InputError(f"it lacks the fields {', '.join(missing)}")
    for name in wanted:
        np.copyto(target[name], source[name], "same_kind")
