"""The named scenarios, and scenario files."""

import warnings
from collections.abc import Callable, Mapping
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from fusion_envs.core.errors import InputError, one_of, suggestion, unknown
from fusion_envs.core.settings import read_toml
from fusion_envs.data.options import MapOptions
from fusion_envs.model.scenario import SITE_SETTINGS, Scenario

ScenarioLike: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Scenario

SCENARIOS: Mapping[str, Scenario] = {
    "tiny": Scenario(
        human_users=5, machine_users=5, edge_servers=3, agent_pairs=2, server_seats=(2, 2)
    ),
    "default": Scenario(),
    "medium": Scenario(human_users=80, machine_users=80, edge_servers=16, agent_pairs=8),
    "large": Scenario(human_users=400, machine_users=400, edge_servers=16, agent_pairs=35),
    "city": Scenario(
        human_users=100, machine_users=100, edge_servers=40, map_side=4000.0, sharpness=4.0
    ),
    "queues": Scenario(step_seconds=1.0, user_speed=(0.5, 1.5)),
    "day": Scenario(
        human_users=100,
        machine_users=100,
        rounds=12,
        slots=4,
        max_offset=2,
        population="load",
        recharge_rounds=2,
    ),
    "flight": Scenario(
        human_users=100,
        machine_users=100,
        edge_servers=20,
        map_side=2500.0,
        sharpness=2.0,
        slots=30,
        step_seconds=10.0,
        user_speed=(0.5, 1.5),
        outage=0.08,
        crowd=0.04,
        flight=True,
    ),
}


class UnknownArgumentError(InputError, TypeError):
    """Libraries try arguments out, and look for Python's own error and wording."""


def load_scenario(scenario: ScenarioLike = "default", **changes: Any) -> Scenario:
    """The scenario with that name, or in that TOML file or dict, with `changes` applied."""
    if isinstance(scenario, Scenario):
        found = scenario.replace()  # Checks it: pydantic's model_copy and model_construct do not.
    elif isinstance(scenario, str) and scenario in SCENARIOS:
        found = SCENARIOS[scenario]
    elif isinstance(scenario, Mapping):
        found = _of_table({str(name): value for name, value in scenario.items()}, Path())
    elif isinstance(scenario, str | PathLike) and _is_a_path(Path(scenario)):
        path = Path(scenario)
        table = read_toml(path)
        try:
            found = _of_table(table, path.parent)
        except InputError as error:
            raise InputError(f"In {path}:\n{error}") from None
    else:
        hint = " A TOML file or a dict of settings works too."
        raise InputError(unknown("scenario", scenario, SCENARIOS) + hint)
    return changed(found, changes, Path()) if changes else found


def with_settings(
    taker: Callable[..., Any], scenario: ScenarioLike, settings: Mapping[str, Any]
) -> ScenarioLike:
    """Apply the keyword arguments that `taker` has no parameter for."""
    for name in settings:
        if name not in (*Scenario.model_fields, "users"):
            valid = [*signature(taker).parameters, *Scenario.model_fields]
            raise UnknownArgumentError(
                f"{taker.__name__}() got an unexpected keyword argument {name!r}."
                f"{suggestion(name, valid)} help(fusion_envs.Scenario) lists the settings."
            )
    return load_scenario(scenario, **settings) if settings else scenario


def _is_a_path(path: Path) -> bool:
    return bool(path.suffix) or path.is_file()


def _of_table(table: dict[str, Any], folder: Path) -> Scenario:
    base = SCENARIOS[one_of("base", table.pop("base", "default"), SCENARIOS)]
    return changed(base, table, folder)


def changed(base: Scenario, changes: Mapping[str, Any], folder: Path) -> Scenario:
    """Apply settings to `base`. Paths among them start from `folder`."""
    changes, faults = dict(changes), []
    if "sites" in changes:
        for name in ("site_names", "projection", *SITE_SETTINGS):
            changes.setdefault(name, None)  # The base's would be those of other sites.
    kept = None
    for name in ("sites", "travel_times"):
        if isinstance(given := changes.get(name), str | PathLike | Mapping):
            from fusion_envs.data.files import maps  # Loads pandas, which most runs never need.

            del changes[name]
            try:
                options = MapOptions(**given if isinstance(given, Mapping) else {"file": given})
                if name == "sites":
                    points, names, kept, own = maps.read_sites(folder / options.file, options)
                    changes["sites"] = points.tolist()
                    for setting, values in {"site_names": names, **own}.items():
                        changes[setting] = values if changes[setting] is None else changes[setting]
                else:
                    names = changes.get("site_names", base.site_names)
                    times = maps.read_travel_times(folder / options.file, options, names)
                    is_uncut = kept is not None and len(kept) == len(times)
                    changes[name] = (times[kept][:, kept] if is_uncut else times).tolist()
            except InputError as error:
                faults.append(f"{name}: {error}")
    for name in ("sites", "travel_times"):
        if hasattr(changes.get(name), "__len__"):
            changes.setdefault("edge_servers", len(changes[name]))
    try:
        scenario = base.replace(**changes)
    except InputError as error:
        faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    for own_values, shared in SITE_SETTINGS.items():
        is_new = getattr(scenario, shared) != getattr(base, shared)
        if is_new and None not in (getattr(scenario, own_values) or [None]):
            warnings.warn(
                f"{shared} has no effect, as {own_values} has a value for every site. To leave out "
                'those of a file, write sites = { file = "…", settings = false }.',
                stacklevel=3,
            )
    return scenario
