"""The named scenarios, and scenario files."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusion_envs.core.errors import InputError, one_of, suggestion, unknown
from fusion_envs.core.settings import read_toml
from fusion_envs.data.options import MapOptions
from fusion_envs.model.extension import is_argument, with_argument, with_dotted_names
from fusion_envs.model.scenario import SITE_SETTINGS, Scenario

ScenarioLike: TypeAlias = str | PathLike[str] | Mapping[str, Any] | Scenario

_RESOURCES = Scenario(
    device_queues=True,
    slots=4,
    step_seconds=1.0,
    human_users=20,
    machine_users=20,
    arrival=0.3,
    human_bits=(10e6, 40e6),
    machine_bits=(10e6, 40e6),
    cycles_per_bit=500.0,
    time_value=1.5,
    human_target=8.0,
    machine_reward=(6.0, 12.0),
    machine_deadline=(8.0, 16.0),
    energy_value=1.0,
    local_power=(1.0, 2.0),
    radio_power=(2.0, 2.0),
    user_speed=(0.5, 1.5),
    edge_servers=4,
    map_side=400.0,
    server_speed=(30e9, 60e9),
    bandwidth=15e6,
    rician_k=3.0,
    # The UAVs take part only with flight.
    agent_pairs=4,
    uavs=(1, 1),
    uav_seats=(10, 10),
    uav_speed=(30e9, 60e9),
)
_JOINT = _RESOURCES.replace(
    flight=True,
    edge_servers=6,
    server_seats=0,
    map_side=800.0,
    sharpness=2.0,
    slots=5,
    battery_seconds=240.0,
    charge_seconds=40.0,
    start_charge=(0.3, 1.0),
)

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
    "resources": _RESOURCES,
    "joint": _JOINT,
    "field": _JOINT.replace(
        placement="map",
        fence=True,
        users=20,
        map_side=600.0,
        user_speed=(2.0, 5.0),
        coverage=150.0,
        edge_servers=1,
        sites=((600.0, 600.0),),
        server_seats=(10, 10),
        agent_pairs=3,
        bases=((0.0, 0.0), (600.0, 0.0), (0.0, 600.0)),
        start_charge=(1.0, 1.0),
        terrain="urban",
        step_seconds=2.0,
        arrival=0.6,
        slots=3,
    ),
}


class UnknownArgumentError(InputError, TypeError):
    """An unknown keyword argument.

    Libraries try arguments out, and look for Python's own TypeError and its wording.
    """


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
    """The scenario, changed by the keyword arguments that `taker` has no parameter for."""
    for name in settings:
        is_setting = name in (*Scenario.model_fields, "users")  # `users` sets HUs and MUs together.
        if not (is_setting or is_argument(name)):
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
    changes = dict(changes)
    if changes.get("extensions") or base.extensions:
        changes = with_dotted_names(changes, Scenario.model_fields)
    if "sites" in changes:
        for name in ("site_names", "projection", *SITE_SETTINGS):
            changes.setdefault(name, None)  # The base's values would be those of other sites.
    faults = _read_map_files(base, changes, folder)
    for name in ("sites", "travel_times"):
        if hasattr(changes.get(name), "__len__"):
            changes.setdefault("edge_servers", len(changes[name]))
    if hasattr(changes.get("bases"), "__len__"):
        changes.setdefault("agent_pairs", len(changes["bases"]))
    arguments = {name: changes.pop(name) for name in list(changes) if is_argument(name)}
    try:
        scenario = base.replace(**changes)
        for name, value in arguments.items():
            scenario = scenario.replace(extensions=with_argument(scenario.extensions, name, value))
    except InputError as error:
        faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    _warn_of_unused_ranges(base, scenario)
    has_other_sites = base.sites is not None and scenario.sites != base.sites
    if has_other_sites and base.travel_times is not None and "travel_times" not in changes:
        warnings.warn(
            "The sites are new, but travel_times is still that of the old ones. Give new "
            "travel_times, or None for Manhattan distances.",
            stacklevel=3,
        )
    return scenario


def _read_map_files(base: Scenario, changes: dict[str, Any], folder: Path) -> list[str]:
    """Replace the files among `changes` by what they hold. Returns their faults."""
    faults = []
    in_box = None
    if _is_a_file(changes.get("sites")):
        try:
            in_box = _read_sites(_map_options(changes.pop("sites")), changes, folder)
        except InputError as error:
            faults.append(f"sites: {error}")
    if _is_a_file(changes.get("travel_times")):
        try:
            options = _map_options(changes.pop("travel_times"))
            names = changes.get("site_names", base.site_names)
            changes["travel_times"] = _read_travel_times(options, names, in_box, folder)
        except InputError as error:
            faults.append(f"travel_times: {error}")
    return faults


def _is_a_file(value: object) -> bool:
    """A file is given by its path, or by a table of its path and options."""
    return isinstance(value, str | PathLike | Mapping)


def _map_options(given: Any) -> MapOptions:
    return MapOptions(**given) if isinstance(given, Mapping) else MapOptions(file=given)


def _read_sites(options: MapOptions, changes: dict[str, Any], folder: Path) -> np.ndarray:
    """Add the file's sites to `changes`. Returns which of its rows lie in the box."""
    from fusion_envs.data.files import maps  # Loads pandas, which most runs never need.

    sites = maps.read_sites(folder / options.file, options)
    changes["sites"] = sites.points.tolist()
    for setting, values in {"site_names": sites.names, **sites.settings}.items():
        if changes[setting] is None:  # A setting that the user gave outranks the file's.
            changes[setting] = values
    return sites.kept


def _read_travel_times(
    options: MapOptions, names: Sequence[str] | None, in_box: np.ndarray | None, folder: Path
) -> list[list[float]]:
    from fusion_envs.data.files import maps

    times = maps.read_travel_times(folder / options.file, options, names)
    if in_box is not None and len(in_box) == len(times):  # It still has the sites outside the box.
        times = times[in_box][:, in_box]
    return times.tolist()


def _warn_of_unused_ranges(base: Scenario, scenario: Scenario) -> None:
    """A range such as `price` has no effect where every site has its own value."""
    for per_site, shared in SITE_SETTINGS.items():
        values = getattr(scenario, per_site)
        is_changed = getattr(scenario, shared) != getattr(base, shared)
        if is_changed and values and None not in values:
            warnings.warn(
                f"{shared} has no effect, as {per_site} has a value for every site. To leave out "
                'those of a file, write sites = { file = "…", settings = false }.',
                stacklevel=4,
            )
