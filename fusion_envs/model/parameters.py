"""A scenario's numbers as one record, which a kernel takes as a single argument.

A setting whose type is a number, a switch or a range is copied into the record under its own name.
Any other setting, such as a string or one that may be None, reaches kernels only by `_derived`.
"""

from typing import Annotated, Any, get_args, get_origin

import numpy as np

from fusion_envs.core.records import frozen
from fusion_envs.model.scenario import Scenario

_NO_SIGNAL = 1e-12
"""Below this SNR a link is always closed: 1 + SNR would lose it to rounding."""
_TERRAINS = {  # a, b and η (dB), as commonly quoted from Al-Hourani, Kandeepan and Lardner (2014).
    None: (0.0, 0.0, 0.0),
    "suburban": (4.88, 0.43, 20.9),
    "urban": (9.61, 0.16, 19.0),
    "dense-urban": (12.08, 0.11, 21.4),
    "high-rise": (27.23, 0.08, 31.7),
}


def _derived(scenario: Scenario) -> dict[str, Any]:
    """The fields that are computed from settings. Each must have one type in every scenario."""
    return {
        "unit_weights": scenario.weights == "unit",
        "random_windows": scenario.windows == "random",
        "price_range": scenario.price_range,
        "queues": scenario.queues,
        "step_seconds": scenario.step_seconds or scenario.slot_seconds,
        "steps_per_slot": scenario.steps_per_slot,
        "sporadic": scenario.sporadic,
        "walking": scenario.keeps_places,
        "is_open_field": scenario.is_open_field,
        "user_speed": scenario.user_speed or (0.0, 0.0),
        "mean_urgency": scenario.mean_urgency,
        "decides_share": "share" in scenario.decisions,
        "decides_power": "power" in scenario.decisions,
        "decides_frequency": "frequency" in scenario.decisions,
        "fading": scenario.rician_k is not None,
        "rician_k": scenario.rician_k or 0.0,
        "terrain": _TERRAINS[scenario.terrain],
        "min_snr": _NO_SIGNAL if scenario.min_snr_db is None else 10 ** (scenario.min_snr_db / 10),
    }


def _is_plain(annotation: Any) -> bool:
    """Whether a setting of this type is always a number, a switch, or a fixed count of them."""
    if get_origin(annotation) is Annotated:
        return _is_plain(get_args(annotation)[0])
    if get_origin(annotation) is tuple:
        return all(_is_plain(part) for part in get_args(annotation))
    return annotation in (bool, int, float)


_PLAIN_SETTINGS = {
    name for name, field in Scenario.model_fields.items() if _is_plain(field.annotation)
}


def _fields(scenario: Scenario) -> dict[str, Any]:
    """The record's fields in order. A derived field named after a setting stands in its place."""
    derived = _derived(scenario)
    copied = {name: value for name, value in scenario if name in _PLAIN_SETTINGS or name in derived}
    return copied | derived


def _record_type() -> np.dtype:
    """Each field has the type and shape of its value in the default scenario."""
    # Pydantic converts only the values that it is given. A default of 0 for a float must become
    # 0.0, or the field would hold whole numbers.
    defaults = Scenario(**dict(Scenario()))
    arrays = {name: np.asarray(value) for name, value in _fields(defaults).items()}
    return np.dtype(
        [(name, array.dtype, array.shape) for name, array in arrays.items()], align=True
    )


PARAMETERS = _record_type()


def parameters_of(scenario: Scenario) -> np.ndarray:
    """The scenario's numbers, as an array of one record.

    A kernel that Python calls often should take the array, not the record. Numpy describes all of a
    record's fields anew on every call, which takes longer than such a kernel runs.
    """
    return frozen(np.array([tuple(_fields(scenario).values())], PARAMETERS))
