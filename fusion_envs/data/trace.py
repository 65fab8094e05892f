"""A trace, its split in time, and its scaling."""

import hashlib
import unicodedata
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fusion_envs.core.errors import FixedError, InputError, OptionsError, one_of, unknown
from fusion_envs.core.memory import shortage
from fusion_envs.core.records import frozen

SPLITS = {"train": (0, 70), "validation": (70, 80), "test": (80, 100)}  # Percent of the rows.
MAX_CELLS = 200_000_000
MAX_SITES = 2000
ASSUMED_STEP = "It has no times, so its step is assumed to be an hour. If it is not, give step."
RISES_LIKE_A_CLOCK = "only rises like a clock, or a running total"
"""Part of the note on such a series. Options that lead to this note are never advised."""
IDLE_ROWS = 48
"""A series that opens with at least this many zeros has not started yet."""
_LISTED_NAMES = 30


class Trace:
    """Load over time: a row for each step and a column for each series.

    Args:
        values: Shape (rows, series) or (rows,), in any unit. NaN marks a missing value.
        names: A name for each series.
        hours: Each row's time in hours since some midnight, rising. One row an hour by default.
        notes: What the reader of a file repaired or assumed.
        source: The file, if it was read from one.
    """

    reading: str | None = None
    """How its table was read, in words."""
    midnight: float | None = None
    """From when `hours` count, in seconds since 1970, if it has dates."""

    def __init__(
        self,
        values: Any,
        names: Sequence[str] | None = None,
        hours: Any = None,
        notes: Sequence[str] = (),
        source: str | None = None,
    ) -> None:
        self.values = frozen(_checked(values))
        rows, series = self.values.shape
        self.names = tuple(map(str, range(series) if names is None else names))
        self.hours = frozen(np.array(range(rows) if hours is None else hours, dtype=np.float64))
        self.notes = tuple(notes)
        self.source = source
        if len(self.names) != series:
            raise InputError(f"The trace has {series} series but {len(self.names)} names.")
        if self.hours.shape != (rows,) or not (np.diff(self.hours) > 0).all():
            raise InputError(f"A trace's hours must be {rows} rising numbers, one for each row.")

    def __setattr__(self, name: str, value: Any) -> None:
        # The digest, the scaled loads and every cache rest on the numbers as they were given.
        is_derived = isinstance(getattr(Trace, name, None), cached_property)
        is_given = name in ("values", "hours") and name in vars(self)
        if is_derived or is_given:
            raise FixedError(f"Trace.{name} is fixed. Make a new Trace instead.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"Trace({len(self.values)} rows, {len(self.names)} series)"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.values, self.names, self.hours, self.notes, self.source
        return Trace, arguments, {"reading": self.reading, "midnight": self.midnight}

    def select(self, columns: Sequence[str]) -> "Trace":
        """The trace with only the named series."""
        index = column_numbers(self.names, columns)
        return self.like(self.values[:, index], [self.names[i] for i in index], self.hours)

    def like(self, values: Any, names: Sequence[str], hours: Any, *notes: str) -> "Trace":
        """A trace of other numbers, which keeps this trace's notes, reading and dates."""
        other = Trace(values, names=names, hours=hours, notes=(*self.notes, *notes))
        other.reading = self.reading
        other.midnight = self.midnight
        return other

    def rows(self, split: str) -> range:
        """The rows of the training, validation or test part."""
        first, end = SPLITS[one_of("split", split, SPLITS)]
        return range(len(self.values) * first // 100, len(self.values) * end // 100)

    @property
    def moments(self) -> np.ndarray:
        """Each row's date and time. A trace without dates starts on the first day of 1970."""
        seconds = 3600 * self.hours + (self.midnight or 0)
        return np.round(1000 * seconds).astype("M8[ms]")

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row in use of each series; the number of rows if it never starts."""
        live = (self.values != 0) & ~np.isnan(self.values)
        first = np.where(live.any(axis=0), live.argmax(axis=0), len(live))
        return frozen(np.where(first >= IDLE_ROWS, first, 0))

    @cached_property
    def scales(self) -> np.ndarray:
        """(2, series) the value that scales to 0, and the width that scales to 1."""
        end = self.rows("train").stop
        scales = [_scale(self.values[start:end, i]) for i, start in enumerate(self.starts)]
        return frozen(np.array(scales).T)

    @cached_property
    def loads(self) -> np.ndarray:
        """The series scaled to [0, 1] by the 1st and 99th percentile of their training part.

        NaN stands for a missing value, and for the rows before a series starts.
        """
        loads = np.full(self.values.shape, np.nan, np.float32)
        lows, spans = self.scales
        for i, (start, low, span) in enumerate(zip(self.starts, lows, spans, strict=True)):
            loads[start:, i] = np.clip((self.values[start:, i] - low) / span, 0, 1)
        return frozen(loads)

    @cached_property
    def held_loads(self) -> np.ndarray:
        """`loads`, where a missing value repeats the last one known, or else is 0."""
        return held(self.loads)

    @cached_property
    def usable(self) -> np.ndarray:
        """The series that start in the training part, earliest first. No other has a scale."""
        order = np.argsort(self.starts, kind="stable")
        started = np.count_nonzero(self.starts < self.rows("train").stop)
        return frozen(order[: max(1, started)])

    @cached_property
    def step_hours(self) -> float:
        """The usual time between two rows of the training part."""
        steps = np.diff(self.hours[: self.rows("train").stop])
        return float(np.median(steps)) if len(steps) else 1.0

    @cached_property
    def digest(self) -> str:
        """Identifies the numbers, whatever file they came from."""
        digest = hashlib.sha256(str(self.values.shape).encode())
        digest.update(self.values.data)
        digest.update(self.hours.data)
        return digest.hexdigest()[:16]

    @property
    def named_digest(self) -> str:
        """Identifies the names too, because a site takes the series that has its name."""
        return hashlib.sha256(repr((self.digest, self.names)).encode()).hexdigest()[:16]


def held(values: np.ndarray) -> np.ndarray:
    """The values, where a missing one repeats the last one known, or else is 0."""
    values = np.array(values, order="C")
    for i in np.flatnonzero(np.isnan(values).any(axis=0)):
        known_rows = np.where(np.isnan(values[:, i]), 0, np.arange(len(values)))
        last_known_row = np.maximum.accumulate(known_rows)
        values[:, i] = np.nan_to_num(values[last_known_row, i])
    return frozen(values)


def step_numbers(times: np.ndarray, step: float) -> np.ndarray:
    """The step into which each time falls. A time that is a rounding error early is on time."""
    return np.floor(times / step + 1e-9).astype(np.int64)


def matches(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each wanted name stands, or -1. Case and spaces count only to tell two names apart."""

    def loose(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

    # Among equal names the first wins, and among nearly equal ones the last.
    exact = {name: n for n, name in reversed(list(enumerate(names)))}
    near = {loose(name): n for n, name in enumerate(names)}
    return [exact.get(name, near.get(loose(name), -1)) for name in wanted]


def column_numbers(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """`matches`, or an error for a name that has none."""
    if isinstance(wanted, str):
        wanted = wanted.split(",")
    wanted = [str(name).strip() for name in wanted]
    numbers = matches(wanted, names)
    if -1 in numbers:
        shown = [*names[:_LISTED_NAMES], "…"] if len(names) > _LISTED_NAMES else names
        raise InputError(unknown("column", wanted[numbers.index(-1)], shown))
    return numbers


def check_size(source: object, rows: int, columns: int, of_trace: bool = False) -> None:
    """Refuse a table, or the trace to be made of one, before its memory is taken."""
    # Making a trace takes several copies of its values, and more of its times.
    row_bytes = 40 * columns + 56 if of_trace else 8 * columns
    excess: str | None
    if rows * columns > MAX_CELLS:
        excess = f"is above the limit of {MAX_CELLS:,} values"
    else:
        excess = shortage(rows * row_bytes)
    if excess is None:
        return
    cause = f"{source} makes {rows:,} rows of {columns:,} columns. That {excess}."
    guesses = [{"resample": "1h"}] if of_trace else []
    raise OptionsError(cause, *guesses, lead="Take a longer step, such as")


def _checked(values: Any) -> np.ndarray:
    """A copy of the values as a (rows, series) array of floats, or an error."""
    if getattr(values, "size", 0) > MAX_CELLS:
        raise InputError(f"The trace has more than the limit of {MAX_CELLS:,} values.")
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"A trace must hold numbers only: {error}.") from None
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.size == 0:
        raise InputError(f"A trace needs the shape (rows, series), not {array.shape}.")
    if np.isinf(array).any():
        row, column = np.argwhere(np.isinf(array))[0]
        raise InputError(f"The trace is infinite in row {row}, series {column}.")
    if np.isnan(array).all():
        raise InputError("The trace holds no value.")
    return array


def _scale(training: np.ndarray) -> tuple[float, float]:
    """The value that maps to 0, and the width that maps to 1."""
    known = training[~np.isnan(training)]
    if len(known) == 0:
        return 0.0, 1.0
    # A series that is nearly constant has equal percentiles, and is scaled by its extremes.
    for low, high in (np.percentile(known, [1, 99]), (known.min(), known.max())):
        if high > low:
            return low, high - low
    # A constant sits at 0.5, so that later rises and falls both show.
    level = abs(known[0]) or 1.0
    return known[0] - level, 2 * level
