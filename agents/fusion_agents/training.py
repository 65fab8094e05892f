"""The training loop that all learners share: learn, validate, log, checkpoint."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from fusion_agents.dqn import make_dqn
from fusion_agents.hyperparameters import hyperparameters
from fusion_agents.kinds import NETWORK_KINDS
from fusion_agents.learner import Learner, Setup
from fusion_agents.maddpg import make_maddpg
from fusion_agents.ppo import make_ppo
from fusion_agents.run_folder import Description, RunFolder
from fusion_agents.validation import Validation, merit
from fusion_envs import InputError, load_forecaster, load_scenario
from fusion_envs.core import as_key, fork, name_of, one_torch_thread, whole_number
from fusion_envs.data import TraceLike, load_and_report
from fusion_envs.engine import (
    DEFAULT_METHODS,
    ForecasterLike,
    PilotLike,
    PlannerLike,
    ScenarioLike,
    SchedulerLike,
    Simulation,
    fleet_role,
    is_import_path,
    load_method,
    own_reward,
    registered,
    warn_about_run,
)
from fusion_envs.model import OWN_MODELS, observed
from fusion_envs.stages import STAGES

ALGORITHMS: dict[str, Callable[[Setup, Any], Learner]] = {
    "dqn": make_dqn,
    "ppo": make_ppo,
    "gnn": make_ppo,
    "maddpg": make_maddpg,
}
_LIBRARIES = ("fusion-envs", "torch", "stable-baselines3", "sb3-contrib", "numpy", "numba")


def train(
    stage: str,
    algo: str,
    out: str | PathLike[str],
    *,
    scenario: ScenarioLike | Sequence[ScenarioLike] | None = None,
    trace: TraceLike = None,
    forecaster: ForecasterLike | None = None,
    planner: PlannerLike | None = None,
    scheduler: SchedulerLike | None = None,
    pilot: PilotLike | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[int, int], None] = lambda *_: None,
) -> list[dict[str, float]]:
    """Train a learner into the folder `out`, and return its validation curve.

    What is left as None is the default (`default` or for that stage `flight`, the built-in trace,
    `pro-lnn`, `off-aic2`, `pg-brd`, `chase`, seed 0), or on `resume` what the run began with.

    Args:
        scenario: One, or a list to train on a mix. The first decides the default hyperparameters.
        planner: Places the UAVs for an online learner.
        scheduler: Serves the users for a learner of the offline or flight stage.
        pilot: Steers the UAVs for an online learner, in a scenario with flight.
        settings: Changes to the hyperparameters, such as `{"steps": 200_000}`. Its `reward` may be
            a function, which then also chooses the best checkpoint.
        resume: Go on from the last checkpoint. Only `steps` may differ from before.
        overwrite: Replace a run that is already in `out`.
        report: Called with the steps done and the steps in all.
    """
    run = RunFolder(Path(out))
    kind = NETWORK_KINDS[
        hyperparameters(stage, algo, settings or {}).network
    ]  # Mistakes show at once.
    own_stage, named = STAGES[stage], {"planner": planner, "scheduler": scheduler, "pilot": pilot}
    given = {role: method for role, method in named.items() if method is not None}
    if own_stage.role in given:
        raise InputError(
            f"The {stage} learner takes no {own_stage.role}: it plays that part itself."
        )
    if resume and overwrite:
        raise InputError("Choose --resume or --overwrite, not both.")
    if resume and not run.description.exists():
        raise InputError(f"{run.path} holds no run to resume.")

    mix: list[Any] = (
        [*scenario] if isinstance(scenario, list | tuple) else [scenario or own_stage.scenario]
    )
    earlier = run.read_description() if resume else None
    if earlier:
        if (stage, algo) != (earlier.stage, earlier.algo):
            raise InputError(f"{run.path} is a run of {earlier.stage} {earlier.algo}.")
        earlier = earlier.replace(settings=earlier.hyperparameters().model_dump())
        if "reward" not in (settings or {}):
            _recalled("reward", earlier.settings["reward"])
        if scenario is None:
            mix = [earlier.scenario, *earlier.further_scenarios]
            for own, part in product(mix, OWN_MODELS):
                _recalled(f"scenario whose {part} is", getattr(own, part))
        settings = {**earlier.settings, **(settings or {})}
        trace = _recalled("trace", earlier.trace) if trace is None else trace
        forecaster = forecaster or _recalled("forecaster", earlier.forecaster)
        seed = earlier.seed if seed is None else seed

    scenarios, forecaster = [load_scenario(own) for own in mix], forecaster or "pro-lnn"
    kind.check_mix(scenarios)
    (role,) = {fleet_role(scenarios[0], own_stage.role, *given), "scheduler"} - {own_stage.role}
    partner = given.get(role) or (
        _recalled(role, earlier.partner) if earlier else DEFAULT_METHODS[role]
    )
    loads, method = load_and_report(trace), load_method(role, partner)
    arguments: dict[str, Any] = {"trace": loads, "forecaster": load_forecaster(forecaster)}
    chosen = hyperparameters(stage, algo, settings or {}, scenarios[0])
    distinct = [own for n, own in enumerate(scenarios) if own not in scenarios[:n]]
    made = [Simulation(own, split="validation", **arguments) for own in distinct]
    for simulation in made:
        warn_about_run(simulation)
    reward = (settings or {}).get("reward", chosen.reward)
    arguments |= {role: method, "reward": reward} | chosen.model_dump(
        include={"actions"}, exclude_none=True
    )
    judged = [made[distinct.index(own)] for own in scenarios], chosen.validation_episodes
    validation = Validation(
        own_stage, *judged, {role: method}, own_reward(reward, own_stage.rewards)
    )
    # Elsewhere the digest stays that of release 1's runs, so that they still resume.
    names_matter = any(own.site_series == "own" for own in scenarios)
    description = Description(
        stage=stage,
        algo=algo,
        seed=whole_number("seed", seed or 0, 0),
        scenario=scenarios[0],
        further_scenarios=tuple(scenarios[1:]),
        trace=None if trace is None else loads.source or "<array>",
        trace_digest=loads.named_digest if names_matter else loads.digest,
        forecaster=_name(forecaster, "forecaster"),
        partner=_name(partner, role),
        settings=chosen.model_dump(),
        versions={library: version(library) for library in _LIBRARIES},
    )
    if earlier:
        _check_same(run, earlier, description)

    curve = run.curve() if earlier else []
    done = int(curve[-1]["step"]) if curve else 0
    # Hashed, as environment e adds e to it: otherwise runs 0 and 1 would share most episodes.
    key = fork(as_key(description.seed), done) % 2**31
    with one_torch_thread():
        setup = Setup(own_stage, kind, scenarios, arguments, key, _checked_device(device), done)
        learner = ALGORITHMS[algo](setup, chosen)
        if curve:
            run.load_last(learner)
        if not earlier:
            run.claim(overwrite)
        run.write_description(description)
        validate = partial(validation, kind.policy(learner.scorer))
        _loop(learner, run, description, validate, curve, report)
    return curve


def _loop(
    learner: Learner,
    run: RunFolder,
    description: Description,
    validate: Callable[[], dict[str, float]],
    curve: list[dict[str, float]],
    report: Callable[[int, int], None],
) -> None:
    chosen = description.hyperparameters()
    stops = np.linspace(0, chosen.steps, chosen.checkpoints + 1).round().astype(int).tolist()
    # Events that a killed run wrote after its last checkpoint are dropped.
    with SummaryWriter(str(run.events), purge_step=learner.steps + 1 if curve else None) as events:
        for stop in stops:
            if curve and learner.steps >= stop:
                continue
            losses = learner.learn(stop) if stop else {}
            if not all(weight.isfinite().all() for weight in learner.networks.parameters()):
                raise InputError(
                    f"By step {learner.steps:,} the weights hold NaN or infinity, so training has "
                    "stopped. Earlier checkpoints are kept. Lower learning_rate, or scale your "
                    "reward to about 1."
                )
            metrics = validate()
            tagged = {f"{description.stage}/{k}": value for k, value in observed(metrics).items()}
            for tag, value in (tagged | losses).items():
                events.add_scalar(tag, value, learner.steps)
            events.flush()
            if all(merit(metrics) > merit(point) for point in curve):
                run.save_best(learner.scorer, learner.steps, metrics["welfare"])
            curve.append({"step": learner.steps, **metrics})
            run.save_last(learner, curve)
            report(min(learner.steps, chosen.steps), chosen.steps)


def _name(source: Any, role: str) -> str:
    """How run.json refers to a method. An object is known only by its class."""
    if not isinstance(source, str | PathLike):
        return name_of(source)
    is_name = source in registered(role) or is_import_path(source)
    return str(source if is_name else Path(source).resolve())


def _recalled(role: str, name: str | None) -> Any:
    # A run folder may come from anyone, so nothing that it names is imported.
    if name and (name.startswith("<") or is_import_path(name)):
        raise InputError(f"The run began with the {role} {name}. Pass it again to resume.")
    return name


def _check_same(run: RunFolder, earlier: Description, now: Description) -> None:
    def flat(description: Description) -> dict[str, Any]:
        facts = description.model_dump(mode="json", exclude={"trace", "versions"})
        for own in (facts["scenario"], *facts["further_scenarios"]):
            del own["projection"]  # The sites say as much, and older runs lack it.
        return {**facts.pop("scenario"), **facts.pop("settings"), **facts, "steps": None}

    if earlier.trace_digest != now.trace_digest:
        raise InputError(
            f"{run.path} began on other loads. Pass the same trace with the same options."
        )
    before, after = flat(earlier), flat(now)
    before["site_names"] = before["site_names"] or after["site_names"]  # Older runs lack them.
    changes = [
        f"{k} was {before.get(k)!r}, not {v!r}" for k, v in after.items() if before.get(k) != v
    ]
    if changes:
        raise InputError(f"{run.path} cannot be resumed with other settings: {'; '.join(changes)}.")


def _checked_device(device: str) -> str:
    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use the device {device!r} ({reason}). Try cpu or auto.") from None
    return device
