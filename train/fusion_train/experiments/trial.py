"""A moment's play of a method on each scenario, so that a fault shows before any long work."""

import sys
import traceback
import warnings
from contextlib import redirect_stdout
from typing import Any

from fusion_envs import FlightBatch, InputError, OnlineBatch
from fusion_envs.engine import RunWarning, Simulation, load_method
from fusion_train.experiments.code import importable_from
from fusion_train.experiments.experiment import Experiment, Point, located

STEPS = 3


def try_out(experiment: Experiment, label: str, role: str) -> None:
    """Raise one error that names every scenario on which the method fails, with the cause."""
    faults = []
    with importable_from(experiment.folder), redirect_stdout(sys.stderr):
        for point in experiment.points:
            for _, method in experiment.method(label).on(point.group):
                name = method.team[role]
                try:
                    with warnings.catch_warnings(action="ignore", category=RunWarning):
                        _play(
                            point, role, load_method(role, located(role, name, experiment.folder))
                        )
                except Exception as error:  # A user's code can fail in any way.
                    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                    cause = f"{kind}{error}{_place(error, name)}"
                    faults.append(f"{name} fails on the task {point.label}. {cause}")
    if faults:
        advice = " --task runs one task alone." * (len(experiment.points) > 1)
        raise InputError("\n".join([*faults, f"Nothing was run.{advice}"]))


def _place(error: Exception, name: str) -> str:
    """The last line of the user's module that the error passed through."""
    places = [
        f" ({frame.f_code.co_filename}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == name.partition(":")[0]
    ]
    return places[-1] if places else ""


def _play(point: Point, role: str, method: Any) -> None:
    if role == "planner":
        Simulation(point.scenario).episode(0).deployed(method)
        return
    batch = (FlightBatch if role == FlightBatch.ROLE else OnlineBatch)(1, point.scenario)
    batch.reset(seed=0)
    for _ in range(STEPS):
        batch.step(batch.consult(method))
