"""Runs a rollout from a wheel, in a folder that has its own train.py and agents/."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

NEEDED = [
    "fusion_envs/forecasts/weights/pro-lnn/weights.safetensors",
    "fusion_baselines/forecasters/weights/lstm/weights.safetensors",
    "fusion_baselines/forecasters/weights/transformer/weights.safetensors",
    "fusion_agents/pretrained/offline-ppo-day/best.safetensors",
    "fusion_train/studies/welfare.toml",
    "fusion_train/reports/page.html.jinja",
    *(f"fusion_train/replay/player/{name}" for name in ("page.html.jinja", "page.css", "map.js")),
    *(f"fusion_{name}/py.typed" for name in ("envs", "baselines", "agents", "train")),
]

with tempfile.TemporaryDirectory() as scratch:
    site, home = Path(scratch, "site"), Path(scratch, "home")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--no-deps",
            "--target",
            site,
            sys.argv[1],
        ],
        check=True,
    )
    missing = [name for name in NEEDED if not (site / name).is_file()]
    assert not missing, f"The wheel lacks {missing}"

    (home / "agents").mkdir(parents=True)
    for name in ("train.py", "agents/__init__.py"):
        (home / name).write_text("raise SystemExit('The package imported a file of the user.')")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=home, env=environment, text=True
        )

    assert python("-c", "import fusion_envs; print(fusion_envs.__file__)").startswith(str(site))
    gain = json.loads(python("-m", "fusion_train", "rollout", "--json"))["mean"]["gain"]
    assert gain > 0
    print(f"The wheel plays a rollout, with a gain of {gain:,.0f}.")
