"""`fusion benchmark`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fusion_envs import InputError
from fusion_envs.core import read_toml
from fusion_train.commands import options
from fusion_train.commands.compare import STUDY_FOLDER, finish, run_and_report

SUITE = 1
_ANY = "a name, a run folder or module:object."


def benchmark(
    scheduler: Annotated[str | None, Option(help=f"The scheduler to score: {_ANY}")] = None,
    planner: Annotated[str | None, Option(help=f"Or the planner to score: {_ANY}")] = None,
    out: Annotated[
        Path | None,
        Option(help="For the results. The default is runs/benchmark-schedulers or -planners."),
    ] = None,
    episodes: Annotated[
        int | None, Option(min=2, help="Fewer for a quick look, whose scores are not the suite's.")
    ] = None,
    workers: options.WorkersOption = None,
    cluster: options.ClusterOption = None,
    resume: options.ResumeOption = False,
    json: options.JsonOption = False,
) -> None:
    """Score a scheduler or planner on the fixed suite.

    It plays beside the reference methods and the pretrained learners. In the same folder, a second
    method reuses their results. Your own code runs anew each time.

    \b
    Examples:
      fusion benchmark --scheduler runs/ppo
      fusion benchmark --planner mine:Planner --out runs/mine
    """
    from fusion_train.experiments.experiment import load_experiment
    from fusion_train.experiments.scores import OVERALL

    if bool(scheduler) == bool(planner):
        raise InputError("Give either --scheduler or --planner, as in --scheduler pg-brd.")
    role, name = ("scheduler", scheduler) if scheduler else ("planner", planner or "")
    path, label = STUDY_FOLDER / f"benchmark-{SUITE}-{role}s.toml", name[-200:]
    suite = read_toml(path)
    changes: dict[str, Any] = {}
    listed = {method["label"]: method for method in suite["methods"]}
    if "skip" in listed.get(label, ()):  # Under its own label it would move the suite's scale.
        label += ", on all tasks"
    if label not in listed:
        changes["methods"] = [*suite["methods"], {"label": label, role: name}]
    if episodes and episodes != suite["episodes"]:
        changes |= {
            "episodes": episodes,
            "title": f"Not the suite: {episodes} episodes of {suite['title']}",
        }
    experiment = load_experiment(path, changes=changes, folder=Path())
    out = out or Path("runs", f"benchmark-{role}s")
    summary = run_and_report(experiment, out, workers, cluster, resume, json)
    own = [row for row in summary["scores"] if (row["scenario"], row["method"]) == (OVERALL, label)]
    for row in () if json else own:
        interval = f"[{row['score_low']:.3f}, {row['score_high']:.3f}]"
        print(f"{experiment.spec.title}: {label} scores {row['score']:.3f} {interval}")
    summary |= {
        "suite": None if "episodes" in changes else SUITE,
        "overall": own[0] if own else None,
    }
    finish(summary, bool(summary["failed"]), out / "tensorboard", json)
