"""A scenario's numbers as one record, which a kernel takes as a single argument."""

from typing import Any

import numpy as np

from fusion_envs.core.records import frozen
from fusion_envs.model.scenario import Scenario

_NOT_NUMBERS = ("sites", "travel_times", "layout_seed", "weights", "settlement", "windows")


def _fields(scenario: Scenario) -> dict[str, Any]:
    return {name: value for name, value in scenario if name not in _NOT_NUMBERS} | {
        "unit_weights": scenario.weights == "unit",
        "random_windows": scenario.windows == "random",
    }


_DEFAULTS = {name: np.asarray(value) for name, value in _fields(Scenario()).items()}
PARAMETERS = np.dtype([(name, a.dtype, a.shape) for name, a in _DEFAULTS.items()], align=True)


def parameters_of(scenario: Scenario) -> np.ndarray:
    """An array of one record. Kernels that Python calls often take the array, not the record:
    numpy describes a record's 60 fields anew on every call, which takes longer than they run."""
    return frozen(np.array([tuple(_fields(scenario).values())], PARAMETERS))
