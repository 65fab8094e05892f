"""Time and memory to count a generated log of ten million trips, by zone and hour."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from speed import in_a_new_process

EVENTS, ZONES, SECONDS = 10_000_000, 265, 365 * 86_400
COUNT = """
import sys, time
sys.path.append(sys.argv[2])
from speed import peak_megabytes
import fusion_envs
started = time.perf_counter()
options = {"time": "pickup", "by": "zone", "aggregate": "count", "resample": "1h"}
trace = fusion_envs.load_trace(sys.argv[1], **options)
print([int(trace.values.sum()), round(time.perf_counter() - started, 1), round(peak_megabytes())])
"""

if __name__ == "__main__":
    random = np.random.default_rng(0)
    times = pa.array(np.datetime64("2023-01-01", "s") + random.integers(SECONDS, size=EVENTS))
    others = {
        "fare": random.integers(9000, size=EVENTS) / 100,
        "zone": random.integers(ZONES, size=EVENTS),
    }
    for form in ("%Y-%m-%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"):
        with tempfile.TemporaryDirectory() as folder:
            path, stamps = Path(folder, "trips.csv"), pc.strftime(times, form)
            pyarrow.csv.write_csv(pa.table({"pickup": stamps, "dropoff": stamps, **others}), path)
            here = Path(__file__).parent
            counted, seconds, peak = in_a_new_process(sys.executable, "-c", COUNT, path, here)
        print(f"Times as {stamps[0]}: {counted:,} events in {seconds} s, peak {peak} MB")
