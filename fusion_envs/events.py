"""TensorBoard's event files, written without PyTorch, whose import takes seconds."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from fusion_envs.core import remove_events

Entry = tuple[int, Summary]
"""A step, and what is logged at it."""


def scalars(values: Mapping[str, float], step: int = 0) -> Entry:
    tagged = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
    return step, Summary(value=tagged)


def image(tag: str, png: bytes) -> Entry:
    return 0, Summary(value=[{"tag": tag, "image": {"encoded_image_string": png}}])


def write_run(folder: Path, entries: Iterable[Entry]) -> None:
    """Write a run in place of any earlier run in the folder.

    An earlier run is still there if the folder above is a link, which `rmtree` does not follow.
    """
    folder.mkdir(parents=True, exist_ok=True)
    remove_events(folder)
    with (folder / f"events.out.tfevents.{time.time_ns()}").open("wb") as file:
        events = [Event(file_version="brain.Event:2")]
        events += [Event(step=step, summary=summary) for step, summary in entries]
        for event in events:
            event.wall_time = time.time()
            RecordWriter(file).write(event.SerializeToString())
