"""`fusion compile` leaves nothing to compile."""

import subprocess
import sys

import pytest

from fusion_envs.core import compiling
from helpers.support import ROOT

pytestmark = pytest.mark.slow

# Each signature that Python asks of a kernel is compiled, or else loaded from the cache. So in one
# process, later work compiles nothing if it asks for no signature that the warm-up has not.
SCRIPT = """
import sys
from numba.extending import is_jitted
from fusion_envs import FlightBatch, OnlineEnv, ResourcesBatch, rollout
from fusion_train import cli, warm_up

def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("fusion_")]
    kernels = [value for module in modules for value in vars(module).values() if is_jitted(value)]
    return {(kernel.__name__, str(types)) for kernel in kernels for types in kernel.signatures}

for part in warm_up.parts():
    warm_up.run_quietly(part)
before = signatures()
exec(PLAY)
for command in (
    "replay --scenario queues --scheduler seat-price --scheduler swap --out queues.html",
    "train --stage online --algo ppo --steps 4000 --out ppo",
    "rollout --scheduler ppo --episodes 2",
    "rollout --scheduler rule:BestFirst --episodes 1 --log tasks.csv",
    "rollout --pilot mpc --episodes 1",
    "rollout --allocator lyapunov --episodes 1 --log devices.csv",
    "replay --allocator fastest --pilot patrol --out joint.html",
):
    cli.app(command.split(), standalone_mode=False)
rollout(scenario="day", planner="reserve", episodes=1)
FlightBatch(2).reset(seed=0)
batch = ResourcesBatch(2)
batch.reset(seed=0)
batch.step(batch.consult("nearest"))
batch.state()
print("Known:", len(before) > 50, "New:", sorted(signatures() - before))
"""


@pytest.mark.long
def test_the_first_hour_needs_no_kernel_beyond_those_of_the_warm_up(tmp_path):
    page = (ROOT / "docs/first-hour.md").read_text("utf-8")
    play, rule = (block.partition("```")[0] for block in page.split("```python\n")[1:3])
    (tmp_path / "rule.py").write_text(rule, "utf-8")
    command = [sys.executable, "-c", f"PLAY = {play!r}\n{SCRIPT}"]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert printed.splitlines()[-1] == "Known: True New: []"


def test_it_refuses_to_compile_what_cannot_be_kept(fusion, monkeypatch):
    monkeypatch.setattr(compiling, "unsaved", "no folder is writable")
    status, _, err = fusion("compile")
    assert status == 2
    assert "NUMBA_CACHE_DIR" in err
