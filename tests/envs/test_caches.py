import os
import subprocess
import sys

import numpy as np

from fusion_envs import OfflineEnv, Trace, load_forecaster, load_trace
from fusion_envs.forecasts import table
from fusion_envs.forecasts.history import history_before
from support import daily_loads

KERNEL = "from fusion_envs.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"


def run_caller(folder, answer, **environment):
    (folder / "callee.py").write_text(KERNEL.format("", "inner", answer))
    if not (folder / "caller.py").exists():
        (folder / "caller.py").write_text(
            KERNEL.format("from callee import inner", "outer", "inner()")
        )
    script = "from caller import outer; print(outer(), sum(outer.stats.cache_hits.values()))"
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(
        command, cwd=folder, env=os.environ | environment, text=True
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
    assert run_caller(tmp_path, 3, **environment) == ["3", "0"]


def test_cached_forecasts_equal_direct_ones_with_or_without_a_cache_folder(tmp_path, monkeypatch):
    trace, forecaster = load_trace(), load_forecaster("pro-lnn")
    series, rows = np.array([0, 63, 17]), np.array([48, 2000, 128])
    cached = table.ForecastTable(forecaster, trace, 10).loads(series, rows)
    direct = forecaster.forecast(history_before(trace, series, rows, 48), 10).clip(0, 1)
    np.testing.assert_allclose(cached, direct, atol=1e-5)

    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(table, "_recent", {})
    assert np.array_equal(table.ForecastTable(forecaster, trace, 10).loads(series, rows), cached)


def test_a_forecaster_that_has_changed_is_asked_again():
    class Blend:
        history, weight = 1, 0.0

        def forecast(self, history, horizon):
            return np.tile(self.weight * np.nan_to_num(history.loads), horizon)

    trace, forecaster, seen = Trace(daily_loads()), Blend(), []
    for forecaster.weight in (0.0, 1.0):
        seen.append(OfflineEnv(trace=trace, forecaster=forecaster).reset(seed=0)[0]["forecast"])
    assert np.ptp(seen[0]) == 0 < np.ptp(seen[1])
