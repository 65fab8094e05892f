"""An experiment as TensorBoard runs: scalars, HParams and figures."""

import io
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

from fusion_envs.model import observed
from fusion_train.experiments.experiment import Point
from fusion_train.experiments.results import Results
from fusion_train.experiments.runner import slug
from fusion_train.experiments.scores import scores_of
from fusion_train.experiments.spec import Method


def write_board(results: Results, pictures: Sequence[tuple[str, bytes]], folder: Path) -> None:
    """A run for each scenario, method and training seed, written anew from the stored jobs.

    `online/…` and `offline/…` are on the validation episodes: a learner's curve, or a level line
    for any other method. `test/…` is the final mean.
    """
    shutil.rmtree(folder, ignore_errors=True)
    taken: set[Path] = set()
    for point in results.experiment.points:
        for method in results.experiment.spec.methods:
            for seed in dict.fromkeys(seed for seed, _ in results.jobs[point.label, method.label]):
                run = (
                    folder
                    / slug(point.label)
                    / (slug(method.label) + ("" if seed is None else f"-seed{seed}"))
                )
                while run in taken:  # Two labels can differ in punctuation alone.
                    run = run.with_name(run.name + "_")
                taken.add(run)
                _write_run(results, point, method, seed, run)
    for (point, method, job), result in results.run.trained:
        run = folder / point.label / f"{slug(method.label)}-seed{job.training_seed}"
        with SummaryWriter(str(run)) as events:
            _add_curve(events, job.training.stage if job.training else "", result["curve"])
    scores = scores_of(results)
    for label in dict.fromkeys(label for _, label in scores):
        with SummaryWriter(str(folder / "scores" / slug(label))) as events:
            for scenario in [scenario for scenario, own in scores if own == label]:
                events.add_scalar(f"score/{slug(scenario)}", scores[scenario, label].mean, 0)
    with SummaryWriter(str(folder / "figures")) as events:
        for title, picture in pictures:
            pixels = np.array(Image.open(io.BytesIO(picture)).convert("RGB"))
            events.add_image(slug(title), pixels, dataformats="HWC")


def _write_run(results: Results, point: Point, method: Method, seed: int | None, run: Path) -> None:
    jobs = [job for its_seed, job in results.jobs[point.label, method.label] if its_seed == seed]
    rows = [observed(row) for job in jobs for row in job["rows"]]
    curves: list[tuple[str, Any]] = [
        (method.train.stage, job["curve"]) for job in jobs if method.train and "curve" in job
    ]
    for level in (job["level"] for job in jobs if "level" in job):
        for stage, last in _last_steps(results, point).items():
            curves.append((stage, [{"step": 0, **level}, {"step": last, **level}]))
    means = {
        f"test/{name}": float(np.mean(values))
        for name in results.measures.labels
        if (values := [row[name] for row in rows if name in row])
    }
    facts = {
        "scenario": point.group,
        "method": method.label,
        "training_seed": -1 if seed is None else seed,
    }
    facts |= {role: getattr(method, role) for role in ("planner", "scheduler", "forecaster")}
    facts |= {
        name: value if np.isscalar(value) else str(value) for name, value in point.sweep.items()
    }
    if method.train:
        facts[method.train.role] = method.train.algo
    with SummaryWriter(str(run)) as events:
        for stage, curve in curves:
            _add_curve(events, stage, curve)
        events.add_hparams(facts, means, run_name=".")


def _add_curve(events: SummaryWriter, stage: str, curve: list[dict[str, float]]) -> None:
    for checkpoint in curve:
        for name in observed(checkpoint).keys() - {"step"}:
            events.add_scalar(f"{stage}/{name}", checkpoint[name], checkpoint["step"])


def _last_steps(results: Results, point: Point) -> dict[str, int]:
    last: dict[str, int] = {}
    for method in results.experiment.spec.methods:
        for _, job in results.jobs[point.label, method.label]:
            if method.train and "curve" in job:
                stage = method.train.stage
                last[stage] = max(last.get(stage, 0), job["curve"][-1]["step"])
    return last
