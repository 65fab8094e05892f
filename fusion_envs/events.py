"""TensorBoard's event files, written without PyTorch, whose import takes seconds."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from fusion_envs.core.storage import remove_events
from fusion_envs.model.metrics import observed

Entry = tuple[int, Summary]
"""A step, and what is logged at it."""


def scalars(values: Mapping[str, float], step: int = 0) -> Entry:
    tagged = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
    return step, Summary(value=tagged)


def image(tag: str, png: bytes) -> Entry:
    return 0, Summary(value=[{"tag": tag, "image": {"encoded_image_string": png}}])


def validation_scalars(stage: str, point: Mapping[str, float]) -> dict[str, float]:
    """A point of a learning curve by its tags, which put all curves of a stage in one chart."""
    return {f"{stage}/{name}": value for name, value in observed(point).items() if name != "step"}


def curve_entries(stage: str, curve: Iterable[Mapping[str, float]]) -> list[Entry]:
    return [scalars(validation_scalars(stage, point), int(point["step"])) for point in curve]


def write_run(folder: Path, entries: Iterable[Entry], suffix: str = "") -> Path:
    """Write a run in place of the folder's event files with that suffix, and return its file.

    An earlier run is still there if the folder above is a link, which `rmtree` does not follow.
    """
    folder.mkdir(parents=True, exist_ok=True)
    remove_events(folder, suffix)
    path = folder / f"events.out.tfevents.{time.time_ns()}{suffix}"
    _append(path, [Event(file_version="brain.Event:2")])
    add_entries(path, entries)
    return path


def add_entries(path: Path, entries: Iterable[Entry]) -> None:
    _append(path, [Event(step=step, summary=summary) for step, summary in entries])


def _append(path: Path, events: Iterable[Event]) -> None:
    with path.open("ab") as file:
        for event in events:
            event.wall_time = time.time()
            RecordWriter(file).write(event.SerializeToString())
