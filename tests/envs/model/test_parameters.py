"""A new setting reaches the kernels' record as docs/contributing.md says, with no list to edit."""

import runpy
from typing import Literal

import numpy as np
import pytest

from fusion_envs.model import parameters
from fusion_envs.model.scenario import PositiveRange, Scenario


class WithNewSettings(Scenario):
    new_number: float = 0  # A whole default must not make the field whole.
    new_switch: bool = False
    new_range: PositiveRange = (1.0, 2.0)
    new_optional: float | None = 1.0
    new_choice: Literal["this", "that"] = "this"
    new_list: tuple[float, ...] = (1.0,)


@pytest.fixture
def record(monkeypatch):
    """The record of a scenario, as it would be if `Scenario` declared the settings above."""
    monkeypatch.setattr("fusion_envs.model.scenario.Scenario", WithNewSettings)
    parameters_of = runpy.run_path(parameters.__file__)["parameters_of"]
    scenario = WithNewSettings(new_number=0.5, new_switch=True, new_range=3, new_optional=None)
    return parameters_of(scenario)


def test_a_new_number_switch_or_range_is_copied(record):
    assert record["new_number"].tolist() == [0.5]
    assert record["new_switch"].dtype == np.bool_
    assert record["new_range"].tolist() == [[3.0, 3.0]]


def test_any_other_new_setting_is_left_out(record):
    added = set(record.dtype.names) - set(parameters.PARAMETERS.names)
    assert added == {"new_number", "new_switch", "new_range"}
