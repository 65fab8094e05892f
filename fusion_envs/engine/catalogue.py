"""The named scenarios, and scenario files."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from fusion_envs.core.errors import InputError, one_of, unknown
from fusion_envs.core.settings import read_toml
from fusion_envs.data.options import MapOptions
from fusion_envs.model.scenario import Scenario

ScenarioLike: TypeAlias = str | PathLike[str] | Scenario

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
}


def load_scenario(scenario: ScenarioLike = "default", **changes: Any) -> Scenario:
    """The scenario with that name or in that TOML file, with `changes` applied."""
    if isinstance(scenario, Scenario):
        found = scenario.replace()  # Checks it: pydantic's model_copy and model_construct do not.
    elif isinstance(scenario, str) and scenario in SCENARIOS:
        found = SCENARIOS[scenario]
    elif isinstance(scenario, str | PathLike) and _is_a_path(Path(scenario)):
        path = Path(scenario)
        table = read_toml(path)
        try:
            base = SCENARIOS[one_of("base", table.pop("base", "default"), SCENARIOS)]
            found = changed(base, table, path.parent)
        except InputError as error:
            raise InputError(f"In {path}:\n{error}") from None
    else:
        raise InputError(unknown("scenario", scenario, SCENARIOS) + " A TOML file works too.")
    return changed(found, changes, Path()) if changes else found


def _is_a_path(path: Path) -> bool:
    return bool(path.suffix) or path.is_file()


def changed(base: Scenario, changes: Mapping[str, Any], folder: Path) -> Scenario:
    """Apply settings to `base`. Paths among them start from `folder`."""
    changes, faults = dict(changes), []
    if "sites" in changes:
        changes.setdefault("site_names", None)  # The base's would be other sites' names.
    kept = None
    for name in ("sites", "travel_times"):
        if isinstance(given := changes.get(name), str | PathLike | Mapping):
            from fusion_envs.data.files import maps  # Loads pandas, which most runs never need.

            del changes[name]
            try:
                options = MapOptions(**given if isinstance(given, Mapping) else {"file": given})
                if name == "sites":
                    points, names, kept = maps.read_sites(folder / options.file, options)
                    changes |= {
                        "sites": points.tolist(),
                        "site_names": changes["site_names"] or names,
                    }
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
    return scenario
