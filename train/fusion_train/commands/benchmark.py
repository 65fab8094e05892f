"""`fusion benchmark`."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fusion_envs import InputError
from fusion_envs.core import RUN_FILE, one_of, read_json, read_toml, read_weights
from fusion_envs.engine import registered
from fusion_envs.stages import STAGES
from fusion_train.commands import options
from fusion_train.commands.compare import STUDY_FOLDER, finish, run_and_report
from fusion_train.terminal import note

NEWEST_SUITE = 2
BUDGETS = {"scheduler": 10_000_000, "planner": 500_000, "pilot": 3_000_000}
"""The most steps that a policy should train for, if it is to be compared on suite 2."""
_ANY = (
    "a name, a run folder or module:object. Repeat it for training seeds; TASK=… is for one task."
)
Given = list[str] | None


def benchmark(
    scheduler: Annotated[Given, Option(help=f"The scheduler to score: {_ANY}")] = None,
    planner: Annotated[Given, Option(help="Or the planner, given likewise.")] = None,
    pilot: Annotated[Given, Option(help="Or the pilot, given likewise.")] = None,
    suite: Annotated[
        int | None, Option(min=1, max=NEWEST_SUITE, help="The default is 1, and for pilots 2.")
    ] = None,
    task: Annotated[str | None, Option(help="Run only this task of the suite.")] = None,
    out: Annotated[Path | None, Option(help="For the results. The default is in runs/.")] = None,
    episodes: Annotated[
        int | None, Option(min=2, help="Fewer for a quick look, whose scores are not the suite's.")
    ] = None,
    workers: options.WorkersOption = None,
    cluster: options.ClusterOption = None,
    resume: options.ResumeOption = False,
    json: options.JsonOption = False,
) -> None:
    """Score a scheduler, planner or pilot on a fixed suite.

    It plays beside the reference methods and the pretrained learners. In the same folder, a second
    method reuses their results. Your own code runs anew each time.

    \b
    Examples:
      fusion benchmark --suite 2 --scheduler runs/ppo
      fusion benchmark --suite 2 --planner mine:Planner --task routes
      fusion benchmark --suite 2 --pilot runs/seed0 --pilot runs/seed1 --pilot runs/seed2
      fusion benchmark --suite 2 --scheduler runs/ppo --scheduler memory=runs/queues
    """
    from fusion_train.experiments.experiment import load_experiment
    from fusion_train.experiments.scores import OVERALL
    from fusion_train.experiments.trial import try_out

    roles = {"scheduler": scheduler, "planner": planner, "pilot": pilot}
    if len(chosen := {role: given for role, given in roles.items() if given}) != 1:
        raise InputError(
            "Give one of --scheduler, --planner and --pilot, as in --scheduler pg-brd."
        )
    ((role, given),), number = chosen.items(), suite or (NEWEST_SUITE if pilot else 1)
    if not (path := STUDY_FOLDER / f"benchmark-{number}-{role}s.toml").exists():
        raise InputError(f"Suite {number} has no {role}s. Pass --suite {NEWEST_SUITE}.")
    table = read_toml(path)
    tasks = {own.get("label", own.get("base")): own for own in table["scenarios"]}
    policies = _policies(given, [*tasks], [one_of("task", task, tasks)] if task else [*tasks])
    label, changes = _changes(table, role, given, policies)
    if (seeds := max(map(len, policies.values()))) > 1:
        note(f"The {seeds} {role}s are averaged, as the training seeds of one method.")
    if episodes and {episodes} != {
        own.get("episodes", table["episodes"]) for own in tasks.values()
    }:
        changes |= {
            "episodes": episodes,
            "title": f"Not the suite: {episodes} episodes of {table['title']}",
        }
    if task:
        changes["scenarios"] = [tasks[task]]
        changes["methods"] = [
            m | {"skip": [task] * (task in m.get("skip", ()))} for m in changes["methods"]
        ]
        changes["title"] = f"{changes.get('title', table['title'])}, task {task} alone"
    experiment = load_experiment(path, changes=changes, folder=Path())
    if any(name not in registered(role) for names in policies.values() for name in names):
        try_out(experiment, label, role)

    out = out or Path(
        "runs", f"benchmark-{role}s" if number == 1 else f"benchmark-{number}-{role}s"
    )
    summary = run_and_report(experiment, out, workers, cluster, resume, json)
    own = [r for r in summary["scores"] if (r["scenario"], r["method"]) == (task or OVERALL, label)]
    for row in () if json else own:
        interval = f"[{row['score_low']:.3f}, {row['score_high']:.3f}]"
        print(f"{experiment.spec.title}: {label} scores {row['score']:.3f} {interval}")
    trained = _training_steps(role, {name for names in policies.values() for name in names})
    if number < NEWEST_SUITE:
        note(f"Suite {NEWEST_SUITE} has more room at the top: pass --suite {NEWEST_SUITE}.")
    elif not json:
        unit = next(stage.unit for stage in STAGES.values() if stage.role == role)
        for name, steps in trained.items():
            side = "within" if steps <= BUDGETS[role] else "ABOVE"
            print(f"{name} trained for {steps:,} {unit}, {side} the budget of {BUDGETS[role]:,}.")
    summary |= {
        "suite": None if "episodes" in changes else number,
        "task": task,
        "overall": own[0] if own and not task else None,
        "training_steps": trained,
    }
    finish(summary, bool(summary["failed"]), out / "tensorboard", json)


def _policies(given: list[str], tasks: list[str], wanted: list[str]) -> dict[str, list[str]]:
    """For each of the `wanted` tasks that has any, the policy of each training seed."""
    found: dict[str, list[str]] = {}
    for text in given:
        is_for_one = re.match(r"[\w ]+=", text) and not Path(text).exists()
        task, _, name = text.partition("=") if is_for_one else ("*", "", text)
        if name in found.setdefault(one_of("task", task, tasks) if is_for_one else "*", []):
            raise InputError(f"{name} is given twice, but it is only one training seed.")
        found[task].append(name)
    if not (own := {task: names for task in wanted if (names := found.get(task, found.get("*")))}):
        raise InputError(f"No policy is given for the task {wanted[0]}.")
    return own


def _changes(
    table: dict[str, Any], role: str, given: list[str], policies: dict[str, list[str]]
) -> tuple[str, dict[str, Any]]:
    """The method's label, and the suite's methods with it."""
    label = given[0][-170:] + f" and {len(given) - 1} more" * (len(given) > 1)
    listed = {method["label"]: method for method in table["methods"]}
    if "skip" in listed.get(label, ()):  # Under its own label it would move the suite's scale.
        label += ", on all tasks"
    own = {task: names[0] if len(names) == 1 else names for task, names in policies.items()}
    return label, {
        "methods": [*table["methods"], *[{"label": label, role: own}] * (label not in listed)]
    }


def _training_steps(role: str, names: set[str]) -> dict[str, int]:
    """Of those that are run folders: the last checkpoint's step, or else the steps planned."""
    found = {}
    for name in sorted(names - registered(role).keys()):
        if (described := Path(name, RUN_FILE)).is_file():
            found[name] = read_json(described).get("settings", {}).get("steps", 0)
            if (last := Path(name, "last.safetensors")).is_file():
                found[name] = int(read_weights(last)[1]["curve"][-1]["step"])
    return found
