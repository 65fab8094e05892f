import json
import os

os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ["NUMBA_BOUNDSCHECK"] = "1"  # A kernel that leaves its arrays then raises IndexError.

import pytest

from fusion_train.cli import main
from fusion_train.experiments import runner
from fusion_train.experiments.workers import on_this_machine
from helpers.experimenting import jobs_in_this_process


@pytest.fixture(autouse=True, scope="session")
def without_workers():
    """An experiment's jobs run in this process, also in fixtures that tests share."""
    with jobs_in_this_process():
        yield


@pytest.fixture(autouse=True)
def with_workers_if_marked(request, monkeypatch):
    if request.node.get_closest_marker("workers"):
        monkeypatch.setattr(runner, "on_this_machine", on_this_machine)


@pytest.fixture
def fusion(capsys):
    """Runs the command line in this process, and returns its status, stdout and stderr."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def fusion_json(fusion):
    def run(*arguments):
        status, out, err = fusion(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return run
