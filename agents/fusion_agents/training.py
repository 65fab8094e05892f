"""The training loop that all learners share: learn, validate, log, checkpoint."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from fusion_agents.algorithms.catalogue import algorithm_for, network_kind, warnings_about_changes
from fusion_agents.algorithms.learner import Learner, Setup
from fusion_agents.runs.folder import Description, RunFolder
from fusion_agents.runs.recipe import (
    Ingredients,
    Recipe,
    check_recipe,
    describe,
    load_ingredients,
    load_mix,
    partner_role,
)
from fusion_agents.runs.resuming import (
    check_same,
    curve_so_far,
    read_earlier,
    recall_arguments,
    recall_partner,
)
from fusion_agents.validation import (
    Validation,
    about_unread_signals,
    new_validation,
    validation_simulations,
)
from fusion_envs import InputError
from fusion_envs.core import as_key, fork, locked, one_torch_thread, writing_to
from fusion_envs.data import TraceLike, load_and_report
from fusion_envs.engine import (
    AllocatorLike,
    ForecasterLike,
    PilotLike,
    PlannerLike,
    RewardLike,
    RunWarning,
    ScenarioLike,
    SchedulerLike,
    warn_about_run,
)
from fusion_envs.events import validation_scalars
from fusion_envs.stages import STAGES, best_point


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
    allocator: AllocatorLike | None = None,
    imitate: Any = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    metrics: Sequence[RewardLike] = (),
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[int, int], None] = lambda *_: None,
) -> list[dict[str, float]]:
    """Train a learner into the folder `out`, and return its validation curve.

    What is left as None is the default (the stage's own scenario, the built-in trace, each role's
    default method, seed 0), or on `resume` what the run began with.

    Args:
        scenario: One, or a list to train on a mix. The first decides the default hyperparameters.
        planner: Places the UAVs for an online learner.
        scheduler: Serves the users for a learner of the offline or flight stage.
        pilot: Steers the UAVs for a learner among the users, in a scenario with flight.
        allocator: Runs the devices for a flight learner, in a scenario with device queues.
        imitate: A method of the learner's role, which PPO copies before it learns by itself. In
            the joint stage it may be an allocator, a pilot, or a list of one of each.
        settings: Changes to the hyperparameters, such as `{"steps": 200_000}`. Its `reward` may be
            a function, which then also chooses the best checkpoint.
        metrics: Functions as for a reward. The curve has each one's sum under its name.
        resume: Go on from the last checkpoint. Only `steps` may differ from before.
        overwrite: Replace a run that is already in `out`.
        report: Called with the steps done and the steps in all.
    """
    run = RunFolder(Path(out))
    changes = dict(settings or {})
    if imitate:
        changes["imitate"] = imitate
    recipe = Recipe.of(
        stage, algo, scenario, trace, forecaster, seed=seed, settings=changes,
        planner=planner, scheduler=scheduler, pilot=pilot, allocator=allocator,
    )  # fmt: skip
    check_recipe(recipe)
    if resume and overwrite:
        raise InputError("Choose --resume or --overwrite, not both.")

    if resume:
        earlier = read_earlier(run, recipe)
        recipe = recall_arguments(recipe, earlier)
    scenarios = load_mix(recipe)
    role = partner_role(recipe, scenarios[0])
    if resume:
        recipe = recall_partner(recipe, earlier, role)

    # The calls that warn are made here, so that their warnings point at the user's line.
    loads = load_and_report(recipe.trace)
    ingredients = load_ingredients(recipe, scenarios, loads, role)
    simulations = validation_simulations(ingredients)
    for simulation in dict.fromkeys(simulations):
        warn_about_run(simulation)
        if message := about_unread_signals(simulation):
            warnings.warn(message, RunWarning, stacklevel=2)
    if not resume:  # Else the settings are the stored ones, and none is a change.
        for message in warnings_about_changes(stage, algo, changes, scenarios[0]):
            warnings.warn(message, RunWarning, stacklevel=2)
    validation = new_validation(STAGES[stage], ingredients, simulations, metrics)

    description = describe(recipe, ingredients)
    if resume:
        check_same(run, earlier, description)

    with one_torch_thread(), locked(run.path):
        curve = curve_so_far(run) if resume else []
        steps_done = int(curve[-1]["step"]) if curve else 0
        learner = _new_learner(description, ingredients, device, steps_done)
        if curve:
            run.load_last(learner)
            _keep_if_best(learner, run, curve)  # A kill may have come between the two files.
        if not resume:
            run.claim(overwrite)
        run.write_description(description)
        _learn_and_checkpoint(learner, run, description, validation, curve, report)
    return curve


def _new_learner(
    description: Description, ingredients: Ingredients, device: str, steps_done: int
) -> Learner:
    # Environment e adds e to the seed. Without the hash, runs 0 and 1 would share most episodes.
    seed = fork(as_key(description.seed), steps_done) % 2**31
    algorithm = algorithm_for(description.stage, description.algo)
    setup = Setup(
        stage=STAGES[description.stage],
        kind=algorithm.kinds[description.stage],
        scenarios=ingredients.scenarios,
        arguments=ingredients.environment_arguments(),
        seed=seed,
        device=_checked_device(device),
        steps_done=steps_done,
        teachers=ingredients.teachers,
    )
    return algorithm.make(setup, ingredients.settings)


def _learn_and_checkpoint(
    learner: Learner,
    run: RunFolder,
    description: Description,
    validation: Validation,
    curve: list[dict[str, float]],
    report: Callable[[int, int], None],
) -> None:
    """Train up to each checkpoint that is still to come, and append its point to `curve`."""
    settings = description.hyperparameters()
    policy = network_kind(description.stage, description.algo).policy(learner.scorer)
    stops = np.linspace(0, settings.steps, settings.checkpoints + 1).round().astype(int).tolist()
    # Events that a killed run wrote after its last checkpoint are dropped.
    purge_step = learner.steps + 1 if curve else None
    with writing_to(run.events), SummaryWriter(str(run.events), purge_step=purge_step) as events:
        for stop in stops:
            if curve and learner.steps >= stop:
                continue
            losses = learner.learn(stop) if stop > 0 else {}
            _check_finite(learner)
            metrics = validation(dict.fromkeys(STAGES[description.stage].roles, policy))

            scalars = validation_scalars(description.stage, metrics)
            for tag, value in (scalars | losses).items():
                events.add_scalar(tag, value, learner.steps)
            events.flush()

            curve.append({"step": learner.steps, **metrics})
            run.save_last(learner, curve)
            _keep_if_best(learner, run, curve)
            report(min(learner.steps, settings.steps), settings.steps)


def _keep_if_best(learner: Learner, run: RunFolder, curve: list[dict[str, float]]) -> None:
    """The learner must be at the curve's last point."""
    last = curve[-1]
    if best_point(curve) is last:
        run.save_best(learner.scorer, int(last["step"]), last["welfare"])


def _check_finite(learner: Learner) -> None:
    if not all(weight.isfinite().all() for weight in learner.networks.parameters()):
        raise InputError(
            f"By step {learner.steps:,} the weights hold NaN or infinity, so training has "
            "stopped. Earlier checkpoints are kept. Lower learning_rate, or scale your "
            "reward to about 1."
        )


def _checked_device(device: str) -> str:
    try:
        if device != "auto":
            torch.zeros(1, device=device)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f"Cannot use the device {device!r} ({reason}). Try cpu or auto.") from None
    return device
