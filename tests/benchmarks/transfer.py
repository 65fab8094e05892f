"""How policies trained on `default` do elsewhere, untouched.

Usage: transfer.py OUT TRACE, where OUT is the output of `fusion compare learners.toml`.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from fusion_envs import load_trace, rollout
from fusion_train.statistics import ratio
from fusion_train.terminal import print_table

EPISODES = 50

if __name__ == "__main__":
    settings = {
        "large": {"scenario": "large"},
        "city": {"scenario": "city"},
        "real trace": {"trace": load_trace(sys.argv[2])},
    }
    policies = defaultdict(list, {"Online uniform": ["uniform"], "Offline uniform": ["uniform"]})
    out = Path(sys.argv[1])
    # runs/ also keeps what earlier code and settings trained, so the experiment says which count.
    for run in json.loads((out / "experiment.json").read_text())["runs"]:
        policies[run["method"]].append(out / run["folder"])

    def sample(role, metric, sources, setting):
        runs = [rollout(episodes=EPISODES, **{role: source}, **setting) for source in sources]
        return np.array([[episode[metric] for episode in run] for run in runs])

    rows = []
    for label, sources in policies.items():
        online = label.startswith("Online")
        role, metric, reference = (
            ("scheduler", "welfare", "pg-brd") if online else ("planner", "gain", "off-aic2")
        )
        pairs = [
            [sample(role, metric, s, setting) for s in (sources, [reference])]
            for setting in settings.values()
        ]
        rows.append([label, *(ratio(*pair).text("{:.3f}".format) for pair in pairs)])
    print_table("Welfare ÷ PG-BRD's online, gain ÷ Off-AIC²'s offline", ["", *settings], rows)
