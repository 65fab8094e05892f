"""Time and memory to load a generated file in the shape and dialect of the full UCI data set."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from speed import in_a_new_process

ROWS, CLIENTS = 140_256, 370
LOAD = """
import sys, time
sys.path.append(sys.argv[2])
from speed import peak_megabytes
import fusion_envs
started = time.perf_counter()
env = fusion_envs.OfflineEnv(trace=(trace := fusion_envs.load_trace(sys.argv[1])))
env.reset(seed=0)
print([*trace.values.shape, round(time.perf_counter() - started, 1), round(peak_megabytes())])
"""

if __name__ == "__main__":
    random = np.random.default_rng(0)
    numbers = np.array(
        [f"{x:.15g}".replace(".", ",") for x in random.uniform(1, 900, 9999)], object
    )
    starts = random.integers(ROWS, size=CLIENTS) * (random.random(CLIENTS) < 0.55)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "LD2011_2014.txt")
        with path.open("w") as file:
            print('""', *(f'"MT_{n + 1:03}"' for n in range(CLIENTS)), sep=";", file=file)
            for row, moment in enumerate(
                pd.date_range("2011-01-01 00:15", periods=ROWS, freq="15min")
            ):
                cells = np.where(starts <= row, random.choice(numbers, CLIENTS), "0")
                print(f'"{moment}";' + ";".join(cells), file=file)
        rows, series, seconds, peak = in_a_new_process(
            sys.executable, "-c", LOAD, path, Path(__file__).parent
        )
        size = path.stat().st_size / 1e6
    print(f"{rows} × {series}, {size:.0f} MB: first observation after {seconds} s, peak {peak} MB")
