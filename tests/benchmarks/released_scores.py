"""Runs both suites twice into FOLDER, and lists the scores that differ from the released ones."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

RELEASES = Path(__file__).parents[1] / "releases"
RUNS = [  # The suite, the scores' name, the release that stored them, and a reference method.
    (1, "schedulers", 2, "--scheduler pg-brd"),
    (1, "planners", 2, "--planner off-aic2"),
    (2, "schedulers", 3, "--scheduler pg-brd"),
    (2, "planners", 3, "--planner off-aic2"),
    (2, "pilots", 3, "--pilot chase"),
    (2, "allocators", 4, "--allocator least-cost"),
    (2, "pairs", 4, "--allocator least-cost --pilot patrol"),
]


def read_scores(path):
    table = pd.read_csv(path).set_index(["scenario", "method"])
    return table[["score", "score_low", "score_high"]]


for suite, scored, release, method in RUNS:
    name = f"suite-{suite}-{scored}"
    out = Path(sys.argv[1], name)
    options = ["--suite", str(suite), *method.split(), "--out", out]
    command = [sys.executable, "-m", "fusion_train", "benchmark", *options]
    for turn in ("first", "second"):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        print(f"{name}, {turn} run: {time.perf_counter() - started:.1f} s")
    old = read_scores(RELEASES / f"{release}/stored/{name}.csv")
    new = read_scores(out / "scores.csv")
    moved = ~((new.reindex(old.index) - old).abs() < 1e-9).all(axis=1)
    print(f"{moved.sum()} of {len(old)} scores differ", *old.index[moved], sep="\n", flush=True)
