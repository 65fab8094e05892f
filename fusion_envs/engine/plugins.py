"""Finding a forecaster, planner, pilot or scheduler by name, import path or run folder."""

import importlib
import re
from functools import cache, reduce
from importlib.metadata import EntryPoint, entry_points
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from fusion_envs.core.errors import InputError, one_of, unknown
from fusion_envs.core.storage import RUN_FILE, read_json
from fusion_envs.engine.protocols import Pilot, Planner, Scheduler
from fusion_envs.forecasts.history import Forecaster
from fusion_envs.model.scenario import OWN_MODELS, Scenario
from fusion_envs.model.trading.market import Market
from fusion_envs.model.trading.plan import Plan

ForecasterLike: TypeAlias = str | PathLike[str] | Forecaster
PlannerLike: TypeAlias = str | PathLike[str] | Planner
PilotLike: TypeAlias = str | PathLike[str] | Pilot
SchedulerLike: TypeAlias = str | PathLike[str] | Scheduler

DEFAULT_METHODS = {
    "planner": "off-aic2",
    "scheduler": "pg-brd",
    "forecaster": "pro-lnn",
    "pilot": "chase",
}
"""The roles of methods, and the one that plays where none is named."""
_METHODS = {
    "forecaster": "forecast",
    "planner": "plan",
    "pilot": "steer",
    "scheduler": "schedule",
    "workload": "tasks",
    "channel": "gains",
}


def load_forecaster(forecaster: ForecasterLike) -> Forecaster:
    """The forecaster with that name, `module:object` path or folder."""
    found = load_method("forecaster", forecaster)
    if not isinstance(getattr(found, "history", None), int) or found.history < 1:
        raise InputError(f"The forecaster {found!r} needs `history`: how many past rows it reads.")
    return found


def load_planner(planner: PlannerLike) -> Planner:
    """The planner with that name, `module:object` path or run folder."""
    return load_method("planner", planner)


def load_scheduler(scheduler: SchedulerLike) -> Scheduler:
    """The scheduler with that name, `module:object` path or run folder."""
    return load_method("scheduler", scheduler)


def load_pilot(pilot: PilotLike) -> Pilot:
    """The pilot with that name, `module:object` path or run folder."""
    return load_method("pilot", pilot)


def fleet_role(scenario: Scenario, *given: str) -> str:
    """The role that commands a scenario's UAVs. The roles `given` must not include the other."""
    if scenario.flight and "planner" in given:
        raise InputError(
            "This scenario has flight, so its UAVs sign no contracts and it takes no planner. "
            "Give a pilot, such as 'chase', or set flight to false."
        )
    if not scenario.flight and "pilot" in given:
        raise InputError(
            "A pilot needs a scenario with flight: choose 'flight', or set flight to true. "
            "In this one a planner places the UAVs."
        )
    return "pilot" if scenario.flight else "planner"


class _NoContracts:
    stateless = True

    def plan(self, market: Market, seed: int) -> Plan:
        return Plan.of()


def load_fleet_methods(
    scenario: Scenario, planner: PlannerLike | None, pilot: PilotLike | None
) -> tuple[Planner, Pilot | None]:
    """None is the default. With flight every plan is empty, and without it there is no pilot."""
    named = {"planner": planner, "pilot": pilot}
    role = fleet_role(scenario, *(role for role, own in named.items() if own is not None))
    method = load_method(role, DEFAULT_METHODS[role] if named[role] is None else named[role])
    return (_NoContracts(), method) if scenario.flight else (method, None)


@cache
def registered(role: str) -> dict[str, EntryPoint]:
    """The installed names for a role."""
    return {point.name: point for point in entry_points(group=f"fusion_envs.{role}s")}


def is_import_path(source: object) -> bool:
    pattern = r"[A-Za-z_][\w.]*:[A-Za-z_][\w.]*"
    return isinstance(source, str) and re.fullmatch(pattern, source) is not None


def load_method(role: str, source: Any) -> Any:
    if isinstance(source, str) and source in registered(role):
        found = registered(role)[source].load()()
    elif is_import_path(source):
        found = imported(source)
    elif isinstance(source, str) and role in OWN_MODELS:
        raise InputError(
            f"Unknown {role} {source!r}. Give an object, or name one as module:object."
        )
    elif isinstance(source, str | PathLike):
        found = _from_folder(role, Path(source))
    else:
        found = source
    if isinstance(found, type):
        try:
            found = found()
        except TypeError as error:
            raise InputError(f"Cannot make a {role} from the class {source}: {error}.") from None
    if not callable(getattr(found, _METHODS[role], None)):
        actual = [other for other, method in _METHODS.items() if hasattr(found, method)]
        reason = f"it is a {actual[0]}" if actual else f"it has no method {_METHODS[role]}()"
        raise InputError(f"{source} is not a {role}: {reason}.")
    return found


def imported(path: str) -> Any:
    module, _, name = path.partition(":")
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        hint = " Commands also look in the current folder, and experiments beside their file."
        hint *= isinstance(error, ModuleNotFoundError)
        hint = " Leave out the .py." if module.endswith(".py") else hint
        raise InputError(f"Cannot import {path}: {error}.{hint}") from None


def _from_folder(role: str, folder: Path) -> Any:
    if not folder.is_dir() and len(folder.parts) > 1:
        raise InputError(f"There is no folder {folder}, which was given as the {role}.")
    if not folder.is_dir():
        message = unknown(role, str(folder), registered(role))
        raise InputError(f"{message} A run folder or module:object works too.")
    if not (folder / RUN_FILE).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {RUN_FILE}.")
    described = read_json(folder / RUN_FILE)
    if described.get("kind") == "forecasts":  # `fusion forecast` keeps a folder for each model.
        model = described.get("default")
        if not isinstance(model, str) or model not in registered("forecaster"):
            raise InputError(f"{folder} is unfinished, or its first model is not a registered one.")
        if model not in registered("folder") or described.get("shipped"):  # Nothing was trained.
            return load_method("forecaster", model)
        folder = folder / model
        described = read_json(folder / RUN_FILE)
    kind = one_of(f"kind in {folder / RUN_FILE}:", described.get("kind"), registered("folder"))
    return registered("folder")[kind].load()(folder)
