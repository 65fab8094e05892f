"""A moment's play of a method on each scenario, so that a fault shows before any long work."""

import sys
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
                    faults.append(f"{name} fails on the task {point.label}. {kind}{error}")
    if faults:
        raise InputError("\n".join([*faults, "Nothing was run. --task runs one task alone."]))


def _play(point: Point, role: str, method: Any) -> None:
    if role == "planner":
        Simulation(point.scenario).episode(0).deployed(method)
        return
    batch = (FlightBatch if role == FlightBatch.ROLE else OnlineBatch)(1, point.scenario)
    batch.reset(seed=0)
    for _ in range(STEPS):
        batch.step(batch.consult(method))
