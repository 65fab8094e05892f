"""Arrays as JSON for a page. `player/episode.js` unpacks them."""

import base64
from typing import Any

import numpy as np

Packed = tuple[str, str]


def as_dicts(records: np.ndarray) -> list[dict[str, Any]]:
    """Each record as a dict of plain Python values."""
    names = records.dtype.names or ()
    return [dict(zip(names, row, strict=True)) for row in records.tolist()]


def packed(kind: str, column: Any) -> Packed:
    """A column as its numpy type and its little-endian bytes, which take less room than digits."""
    return kind, as_base64(np.asarray(column, f"<{kind}").tobytes())


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
