"""A trace as a file that loads without options."""

import io
from pathlib import Path

import numpy as np

from fusion_envs.core.storage import write_atomically
from fusion_envs.core.text import inert
from fusion_envs.data.trace import Trace


def write_trace(trace: Trace, path: Path) -> None:
    """CSV or Parquet, with a column for each series. A trace without dates starts in 1970."""
    import pandas as pd

    index = pd.Index(trace.moments, name="time")
    frame = pd.DataFrame(trace.values, index=index, columns=trace.names, copy=False)
    content = io.BytesIO()
    if path.suffix.lower() == ".parquet":
        frame.to_parquet(content)
    else:
        names = [inert(name) for name in trace.names]  # The reader drops the apostrophes again.
        has_whole_seconds = (frame.index == frame.index.round("s")).all()
        stamps = np.datetime_as_string(trace.moments, unit="s" if has_whole_seconds else "ms")
        frame.index = pd.Index(np.char.replace(stamps, "T", " "), name="time")
        frame.to_csv(content, header=names, lineterminator="\n")
    write_atomically(path, content.getvalue())
