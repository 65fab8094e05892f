"""Runs both suites twice into FOLDER, and lists the scores that differ from the released ones."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

RELEASES = Path(__file__).parents[1] / "releases"
RELEASE_OF_SUITE = {1: 2, 2: 3}
RUNS = [
    (1, "scheduler", "pg-brd"),
    (1, "planner", "off-aic2"),
    (2, "scheduler", "pg-brd"),
    (2, "planner", "off-aic2"),
    (2, "pilot", "chase"),
]


def read_scores(path):
    table = pd.read_csv(path).set_index(["scenario", "method"])
    return table[["score", "score_low", "score_high"]]


for suite, role, method in RUNS:
    name = f"suite-{suite}-{role}s"
    out = Path(sys.argv[1], name)
    options = ["--suite", str(suite), f"--{role}", method, "--out", out]
    command = [sys.executable, "-m", "fusion_train", "benchmark", *options]
    for turn in ("first", "second"):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        print(f"{name}, {turn} run: {time.perf_counter() - started:.1f} s")
    old = read_scores(RELEASES / f"{RELEASE_OF_SUITE[suite]}/stored/{name}.csv")
    new = read_scores(out / "scores.csv")
    moved = ~((new.reindex(old.index) - old).abs() < 1e-9).all(axis=1)
    print(f"{moved.sum()} of {len(old)} scores differ", *old.index[moved], sep="\n", flush=True)
