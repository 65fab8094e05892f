"""Size and times of a replay of `queues`. Run it with build/browser/bin/python."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

# From one painted frame to the next, while the slider jumps about.
SCRUB = """async () => {
    const times = [];
    for (let n = 0; n < 300; n++) {
        scrubber.value = (n * 37) % 600;
        scrubber.dispatchEvent(new Event("input"));
        times.push(await new Promise(requestAnimationFrame));
    }
    return times;
}"""
COMMAND = "replay --scenario queues --scheduler seat-price --scheduler swap --out"

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    path, started = Path(folder, "queues.html"), time.perf_counter()
    subprocess.run([sys.executable, "-m", "fusion_train", *COMMAND.split(), path], check=True)
    print(f"{path.stat().st_size / 1e6:.1f} MB, written in {time.perf_counter() - started:.1f} s")
    page = playwright.chromium.launch(
        executable_path=shutil.which("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
    ).new_page()
    started = time.perf_counter()
    page.goto(path.as_uri())
    print(f"Open after {time.perf_counter() - started:.1f} s")
    median, slow = np.percentile(np.diff(page.evaluate(SCRUB)), [50, 95])
    print(f"A frame takes {median:.0f} ms, and one in twenty over {slow:.0f} ms")
