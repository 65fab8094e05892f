"""A scenario's numbers as one record, which a kernel takes as a single argument."""

from typing import Any

import numpy as np

from fusion_envs.core.records import frozen
from fusion_envs.model.scenario import OWN_MODELS, SITE_SETTINGS, Scenario

_NOT_NUMBERS = (
    "sites", "site_names", "site_series", "busiest_sites", "travel_times", "layout_seed",
    "projection", "population", "weights", "settlement", "windows", "min_snr_db",
    *SITE_SETTINGS, *OWN_MODELS,
)  # fmt: skip
_NO_SIGNAL = 1e-12
"""Below this SNR a link is always closed: 1 + SNR would lose it to rounding."""
_TERRAINS = {  # a, b and η (dB), as commonly quoted from Al-Hourani, Kandeepan and Lardner (2014).
    None: (0.0, 0.0, 0.0),
    "suburban": (4.88, 0.43, 20.9),
    "urban": (9.61, 0.16, 19.0),
    "dense-urban": (12.08, 0.11, 21.4),
    "high-rise": (27.23, 0.08, 31.7),
}


def _fields(scenario: Scenario) -> dict[str, Any]:
    return {name: value for name, value in scenario if name not in _NOT_NUMBERS} | {
        "unit_weights": scenario.weights == "unit",
        "random_windows": scenario.windows == "random",
        "price_range": scenario.price_range,
        "queues": scenario.queues,
        "step_seconds": scenario.step_seconds or scenario.slot_seconds,
        "steps_per_slot": scenario.steps_per_slot,
        "sporadic": scenario.sporadic,
        "walking": scenario.user_speed is not None,
        "user_speed": scenario.user_speed or (0.0, 0.0),
        "fading": scenario.rician_k is not None,
        "rician_k": scenario.rician_k or 0.0,
        "terrain": _TERRAINS[scenario.terrain],
        "min_snr": _NO_SIGNAL if scenario.min_snr_db is None else 10 ** (scenario.min_snr_db / 10),
    }


_DEFAULTS = {name: np.asarray(value) for name, value in _fields(Scenario()).items()}
PARAMETERS = np.dtype([(name, a.dtype, a.shape) for name, a in _DEFAULTS.items()], align=True)


def parameters_of(scenario: Scenario) -> np.ndarray:
    """An array of one record. Kernels that Python calls often take the array, not the record:
    numpy describes a record's 60 fields anew on every call, which takes longer than they run."""
    return frozen(np.array([tuple(_fields(scenario).values())], PARAMETERS))
