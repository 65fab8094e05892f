import os
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fusion_envs import OfflineEnv, load_forecaster, load_trace, rollout
from fusion_envs.core import compiled
from fusion_envs.forecasts import table
from fusion_envs.forecasts.history import history_before
from fusion_envs.forecasts.pro_lnn import ProLnn

pytestmark = pytest.mark.slow

KERNEL = "from fusion_envs.core.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def run_caller(folder, answer, stderr=None, **environment):
    (folder / "callee.py").write_text(KERNEL.format("", "inner", answer))
    if not (folder / "caller.py").exists():
        (folder / "caller.py").write_text(
            KERNEL.format("from callee import inner", "outer", "inner()")
        )
    script = "from caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(
        command, cwd=folder, env=os.environ | environment, text=True, stderr=stderr
    ).split()


def test_a_kernel_is_cached_until_its_callee_changes_in_another_file(tmp_path):
    assert [run_caller(tmp_path, answer) for answer in (1, 1, 2)] == [
        ["1", "0"],
        ["1", "1"],
        ["2", "0"],
    ]


def test_kernels_run_where_no_cache_folder_is_writable(tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.write_text("A file in the folder's place stops even root.")
    environment = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    said = run_caller(tmp_path, 3, subprocess.STDOUT, **environment)
    assert said[-2:] == ["3", "0"]
    assert "NUMBA_CACHE_DIR" in said
    assert "reuse" not in said


@pytest.mark.parametrize("damage", ["empty", "cut short", "one byte"])
def test_a_damaged_cache_file_is_a_miss_and_is_mended(tmp_path, damage):
    run_caller(tmp_path, 4)
    files = list(tmp_path.glob("__pycache__/*.nbc"))
    assert len(files) == 2
    for file in files:
        content = bytearray(file.read_bytes())
        content[len(content) // 2] ^= 0xFF
        kept = {"empty": 0, "cut short": len(content) // 2, "one byte": len(content)}[damage]
        file.write_bytes(content[:kept])
    assert run_caller(tmp_path, 4) == ["4", "0"]
    assert run_caller(tmp_path, 4) == ["4", "1"]


def test_a_cache_file_that_cannot_be_saved_is_no_error(tmp_path):
    run_caller(tmp_path, 5)
    for file in tmp_path.glob("__pycache__/*.nbc"):
        file.unlink()
        file.mkdir()  # A folder in the file's place stops even root.
    said = run_caller(tmp_path, 5, subprocess.STDOUT)
    assert said[-2:] == ["5", "0"]
    assert said.count("NUMBA_CACHE_DIR") == 1


def test_kernels_run_on_plain_numba_if_its_internals_have_changed(tmp_path):
    (tmp_path / "caller.py").write_text(
        "import sys\nsys.modules['fusion_envs.core.numba_internals'] = None\n"
        + KERNEL.format("from callee import inner", "outer", "inner()")
    )
    said = run_caller(tmp_path, 6, subprocess.STDOUT)
    assert said[-2:] == ["6", "0"]
    assert "not understood" in " ".join(said)


def test_cached_forecasts_equal_direct_ones_with_or_without_a_cache_folder(tmp_path, monkeypatch):
    trace, forecaster = load_trace(), load_forecaster("pro-lnn")
    series, rows = np.array([0, 63, 17]), np.array([48, 2000, 128])
    cached = table.forecasts_of(forecaster, trace, 10).loads(series, rows)
    direct = forecaster.forecast(history_before(trace, series, rows, 48), 10).clip(0, 1)
    np.testing.assert_allclose(cached, direct, atol=1e-5)

    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(table, "_recent", {})
    assert np.array_equal(table.forecasts_of(forecaster, trace, 10).loads(series, rows), cached)


def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    said = [run_caller(tmp_path, 1, subprocess.STDOUT).count("Compiling") for _ in range(2)]
    assert said == [1, 0]


class Blend:
    """Last week and the last row. No sample from the trace's first week shows the weight."""

    history = 168

    def __init__(self, weight):
        self.weight = weight

    def forecast(self, history, horizon):
        last, week = history.loads[:, -1:], history.loads[:, :horizon]
        week = np.where(np.isnan(week), last, week)
        return np.nan_to_num(week + self.weight * (last - week))


class CacheableBlend(Blend):
    cacheable = True


@pytest.mark.parametrize("kind", [Blend, CacheableBlend])
def test_a_forecaster_that_has_changed_gives_what_a_fresh_one_gives(kind):
    forecaster = kind(0.0)
    before = rollout(forecaster=forecaster, episodes=2)
    forecaster.weight = 1.0
    after = rollout(forecaster=forecaster, episodes=2)
    assert before != after == rollout(forecaster="persistence", episodes=2)


def test_a_change_reaches_an_environment_that_is_already_made():
    forecaster = Blend(0.0)
    env = OfflineEnv(split="test", forecaster=forecaster)
    env.reset(seed=0)
    forecaster.weight = 1.0
    expected = OfflineEnv(split="test", forecaster="persistence").reset(seed=0)[0]["forecast"]
    assert np.allclose(env.reset(seed=0)[0]["forecast"], expected)


def test_edited_weights_change_neither_the_shipped_forecaster_nor_its_cache():
    before, edited = rollout(episodes=1), load_forecaster("pro-lnn")
    edited.weights["output_bias"][:] += 0.3
    assert rollout(forecaster=edited, episodes=1) != before == rollout(episodes=1)


def test_episodes_get_only_their_own_forecasts_on_one_thread_and_in_any_order(
    tmp_path, monkeypatch
):
    asked, threads, forecast = [], set(), ProLnn.forecast

    def counted(forecaster, history, horizon):
        asked.append(len(history.loads))
        threads.update(p["num_threads"] for p in threadpool_info() if "numpy" in p["filepath"])
        return forecast(forecaster, history, horizon)

    def first_forecasts(seeds, cache):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
        monkeypatch.setattr(table, "_recent", {})
        asked.clear()
        with threadpool_limits(2):
            env = OfflineEnv("tiny")
            return {seed: env.reset(seed=seed)[0]["forecast"].tolist() for seed in seeds}

    monkeypatch.setattr(ProLnn, "forecast", counted)
    forwards = first_forecasts([1, 2], "one")
    assert 0 < sum(asked) <= 2 * 3 * 128 + 2
    assert threads == {1}
    assert first_forecasts([2, 1], "another") == forwards
    assert first_forecasts([1, 2], "one") == forwards
    assert sum(asked) == 2


def test_two_versions_of_numba_share_no_cache_file(monkeypatch):
    names = set()
    for version in ("0.61.0", "0.62.0"):
        monkeypatch.setattr(compiled.numba, "__version__", version)
        monkeypatch.setattr(compiled, "_digests", {})
        names.add(compiled.kernel(lambda: 1).py_func.__qualname__)
    assert len(names) == 2


RACE = """
import sys
from numba.core.caching import IndexDataCacheFile
from callee import inner
if sys.argv[1] == "late":  # As if it had looked before the other process wrote.
    IndexDataCacheFile._load_index = lambda self: {}
    IndexDataCacheFile._save_index = lambda self, overloads: None
print(inner(0.25 if sys.argv[1] == "late" else 3), sum(inner.stats.cache_hits.values()))
"""


def test_processes_that_compile_two_signatures_at_once_do_not_mix_them_up(tmp_path):
    (tmp_path / "callee.py").write_text(KERNEL.format("", "inner", "2 * x").replace("()", "(x)"))
    commands = [[sys.executable, "-B", "-c", RACE, turn] for turn in ("early", "late", "after")]
    said = [subprocess.check_output(own, cwd=tmp_path, text=True).split() for own in commands]
    assert said == [["6", "0"], ["0.5", "0"], ["6", "1"]]


def test_a_kernel_compiles_once_for_all_the_constants_that_it_is_given(tmp_path):
    source = KERNEL.format("", "inner", "2 * x").replace("()", "(x)")
    source += KERNEL.format("", "outer", "inner(1) + inner(2) + inner(3)")
    (tmp_path / "both.py").write_text(source + "print(outer(), len(inner.for_kernels.signatures))")
    assert subprocess.check_output([sys.executable, "both.py"], cwd=tmp_path).split() == [
        b"12",
        b"1",
    ]
