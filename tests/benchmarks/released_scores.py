"""Runs suite 1 twice into FOLDER, and lists the scores that differ from release 2's."""

import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

STORED = Path(__file__).parents[1] / "releases/2/stored"

for role, name in (("scheduler", "pg-brd"), ("planner", "off-aic2")):
    out = Path(sys.argv[1], role)
    command = [sys.executable, "-m", "fusion_train", "benchmark", f"--{role}", name, "--out", out]
    for turn in ("first", "second"):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        print(f"{role}s, {turn} run: {time.perf_counter() - started:.1f} s")
    old, new = (
        pd.read_csv(path).set_index(["scenario", "method"])[["score", "score_low", "score_high"]]
        for path in (STORED / f"suite-1-{role}s.csv", out / "scores.csv")
    )
    moved = ~((new.reindex(old.index) - old).abs() < 1e-9).all(axis=1)
    print(f"{moved.sum()} of {len(old)} scores differ", *old.index[moved], sep="\n")
