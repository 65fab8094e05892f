"""A moment's play with a scenario's extensions, which shows the names and shapes that they use."""

import copy

import numpy as np

from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.engine.stepping.simulation import Simulation
from fusion_envs.model.resources.records import CHOICE
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import Signals, no_signals


def first_signals(simulation: Simulation) -> Signals:
    """The features and decisions of a lone episode's first step. Without extensions, none."""
    if not simulation.extensions:
        return no_signals()
    extended = _at_the_first_step(simulation).extended
    assert extended
    return extended.signals


def extension_metrics(simulation: Simulation) -> list[str]:
    """The names of the extensions' metrics."""
    if not simulation.extensions:
        return []
    driver = _at_the_first_step(simulation)
    driver.play(np.zeros((1, simulation.scenario.users), CHOICE))  # A mean may need one step.
    assert driver.extended
    return list(driver.extended.metrics(0))


def on_any_trace(scenario: Scenario) -> Simulation:
    """A simulation for a trial, where the scenario's own trace is not at hand."""
    plain = scenario.replace(site_series="random", busiest_sites=None, rounds=1, max_offset=0)
    return Simulation(plain, forecaster="oracle")


def _at_the_first_step(simulation: Simulation) -> Driver:
    trial = copy.copy(simulation)
    trial.foresees = True  # No forecaster is asked, which may be slow or keep state.
    driver = Driver([trial.episode(0)])
    driver.deploy_no_contracts()
    driver.open(0)
    return driver
