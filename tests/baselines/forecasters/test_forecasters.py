import numpy as np
import pytest
import torch
from pytest import approx

from fusion_baselines.forecasters.networks import NETWORKS, LiquidNetwork
from fusion_baselines.forecasters.neural import as_tensors
from fusion_baselines.forecasters.training import Recipe, forecast_loss, train_network
from fusion_baselines.forecasters.windows import Windows, corrupted
from fusion_envs import InputError, OfflineEnv, Trace, load_forecaster, load_scenario, load_trace
from fusion_envs.forecasts import pro_lnn
from fusion_envs.forecasts.history import filled, history_before
from fusion_envs.forecasts.table import adapted
from fusion_envs.forecasts.trained import TRAINED, Architecture
from fusion_train.forecasting import Forecasts, Shape, fit, forecast_test_part
from helpers.support import daily_loads, real_data

NAMES = [*TRAINED, "seasonal", "persistence", "oracle"]
TRACE = Trace(daily_loads())
BRIEF = Recipe(batches=4, batch_size=8)


@pytest.mark.parametrize(
    ("name", "count"), [("pro-lnn", 11_114), ("lstm", 52_842), ("transformer", 69_482)]
)
def test_the_papers_parameter_counts(name, count):
    assert sum(w.numel() for w in NETWORKS[name](Architecture(kind=name)).parameters()) == count
    assert load_forecaster(name).parameters == count


@pytest.mark.parametrize("gap", [0.3, 1.0, 4.0])
def test_the_liquid_cell_is_equation_27(gap):
    random = np.random.default_rng(0)
    shapes = pro_lnn.weight_shapes(Architecture(kind="pro-lnn"))
    w = {name: random.normal(size=shape) for name, shape in shapes.items()}
    w["tau_bias"] *= 30  # Reaches both ends of both clips.
    z, h = 0.7, random.normal(size=64)

    def norm(x, name):
        return (x - x.mean()) / np.sqrt(x.var() + 1e-5) * w[f"{name}_gain"] + w[f"{name}_shift"]

    tau = np.clip(np.logaddexp(0, w["tau"].T @ [z, *h] + w["tau_bias"]) + 1, 1, 50)
    alpha = np.clip(gap / tau, 0.02, 0.95)
    target = np.tanh(norm(w["drive"][1:].T @ h + w["drive"][0] * z + w["drive_bias"], "drive"))
    expected = (1 - alpha) * h + alpha * target + 0.05 * np.tanh(norm(h, "residual"))
    assert pro_lnn.liquid_cell(pro_lnn.NUMPY, w, np.array([[z]]), h[None], gap)[0] == approx(
        expected
    )


def test_numpy_and_torch_forecast_alike_and_heed_irregular_gaps():
    shipped = load_forecaster("pro-lnn")
    network = LiquidNetwork(shipped.architecture)
    network.load_state_dict({name: torch.tensor(w) for name, w in shipped.weights.items()})
    uneven = Trace(TRACE.values, hours=np.cumsum(np.resize([1, 1, 3], 600)))
    history, even = (Windows(trace, "test", 48, 10).spread(20)[0] for trace in (uneven, TRACE))
    assert set(history.gaps.flat) == {1, 3}
    found = shipped.forecast(history, 10)
    assert found == approx(
        network(*as_tensors(history, shipped.architecture)).detach().numpy(), abs=1e-4
    )
    assert np.abs(found - shipped.forecast(even, 10)).max() > 0.01


def test_the_consistency_loss_feeds_forecasts_back():
    def doubling(inputs, gaps):
        return 2 * inputs[:, -1].expand(-1, 3)

    arguments = doubling, torch.ones(1, 4, 1), torch.ones(1, 4), torch.tensor([[1.0, 2.0, 3.0]])
    assert forecast_loss(*arguments, depth=0) == approx((1 + 0 + 1) / 3)
    # In closed loop it says 2, 4 and 8.
    assert forecast_loss(*arguments, depth=3) == approx((2 + 1 + 4 + 25) / 6)


def test_simple_forecasters_on_a_clean_daily_wave():
    trace = Trace(np.sin(2 * np.pi * np.arange(1000) / 24))
    history, truth = Windows(trace, "test", 48, 30).spread(50)
    found = {n: adapted(load_forecaster(n), trace, 30).forecast(history, 30) for n in NAMES[3:]}
    assert found["persistence"] == approx(history.loads[:, -1:].repeat(30, axis=1))
    for name in ("seasonal", "linear", "oracle"):
        assert found[name] == approx(truth, abs=0.005)


def test_missing_values_are_bridged_from_the_past_alone():
    trace = Trace([np.nan, 0, np.nan, np.nan, 3, np.nan, 9, 0, 0, 3])
    history = history_before(trace, np.array([0]), np.array([6]), 7)
    low, high = trace.loads[[1, 4], 0]
    assert filled(history)[0] == approx(low + (high - low) * np.array([0, 0, 0, 1, 2, 3, 3]) / 3)


def test_corruption_is_the_papers():
    history = history_before(Trace(np.ones(100)), np.zeros(5000, int), np.full(5000, 60), 48)
    change = corrupted(history, np.random.default_rng(0)).loads - history.loads
    assert np.isnan(change).mean() == approx(0.3, abs=0.01)
    assert np.sqrt(np.mean(change[change < 0] ** 2)) == approx(0.05, abs=0.002)
    # A burst starts at a fifth of the steps, lasts 2 on average, and has a mean height of 0.25.
    assert np.nanmean(change[:, 2:]) == approx(0.2 * 2 * 0.25, abs=0.003)


def test_scores_worked_by_hand():
    truth, clean = np.array([[0.0, 0.5, 0.1]]), np.array([[0.0, 0.1, 0.4]])
    scores = Forecasts(None, truth, clean, truth + 0.5, 250_000).scores()
    expected = [250_000, 1, (0.25 / 3) ** 0.5, 0.7 / 3, (4 / 3 + 1.2) / 3, 0.25 / 3, 0.25, 0.5 / 3]
    assert list(scores.values()) == approx(expected)


@pytest.mark.parametrize("name", NAMES)
def test_no_forecast_is_nan_on_constant_or_patchy_series(name):
    values = daily_loads(200, 3)
    values[:, 0], values[:, 1], values[100:170, 2] = 7, 0, np.nan
    found = forecast_test_part(load_forecaster(name), Trace(values), Shape())
    assert np.isfinite(list(found.scores().values())).all()
    assert found.scores(found.history.series == 0)["rmse"] < 0.1


@pytest.mark.parametrize("name", TRAINED)
def test_nothing_of_the_test_part_reaches_scaling_or_training(name, tmp_path):
    def trained(first_changed_row):
        values = daily_loads()
        values[first_changed_row : first_changed_row + 120] *= -1000
        fit(name, Trace(values), Shape(history=6), BRIEF, tmp_path)
        return (tmp_path / "weights.safetensors").read_bytes(), Trace(values).loads[:400].tobytes()

    untouched, test_changed, training_changed = trained(600), trained(480), trained(400)
    assert untouched == test_changed
    assert all(a != b for a, b in zip(untouched, training_changed, strict=True))


def test_training_learns_and_keeps_the_best_weights_when_it_stops_early():
    architecture, errors = Architecture(kind="pro-lnn", history=12, horizon=3, time_of_day=True), []
    recipe = Recipe(batches=200, batch_size=16, learning_rate=0.05, patience=1, corrupt=True)
    weights = train_network(
        TRACE, architecture, recipe, lambda batch, loss, error: errors.append(error)
    )
    history, truth = Windows(TRACE, "validation", 12, 3).spread(2048)
    error = np.mean(
        (pro_lnn.ProLnn(architecture, weights).forecast(history, 3).clip(0, 1) - truth) ** 2
    )
    assert len(errors) < 20
    assert error == approx(min(errors), rel=1e-3)
    assert error < truth.var() / 2


@pytest.mark.slow
def test_the_commands_folder_works_as_a_forecaster(fusion, fusion_json, tmp_path):
    np.save(tmp_path / "loads.npy", TRACE.values)
    out = tmp_path / "out"
    command = [
        "forecast",
        "--trace",
        tmp_path / "loads.npy",
        "--out",
        out,
        "--batches",
        2,
        "--history",
        8,
    ]
    scores = fusion_json(*command, "--horizon", 12, "--time-of-day")["models"]
    assert list(scores) == [*TRAINED, "seasonal", "persistence"]
    for name, folder in {"pro-lnn": out, **{name: out / name for name in TRAINED}}.items():
        assert forecast_test_part(load_forecaster(folder), TRACE, Shape(8, 12)).scores() == approx(
            scores[name]
        )
    assert OfflineEnv(load_scenario(slots=12), forecaster=out).reset()[0]["forecast"].shape == (
        12,
        12,
    )
    assert (out / "forecasts.png").exists()
    assert list(out.glob("tensorboard/lstm/events*"))
    with pytest.raises(InputError, match="--horizon 13"):
        OfflineEnv(load_scenario(slots=13), forecaster=out / "linear")
    status, _, message = fusion(*command)
    assert status == 2
    assert "--overwrite" in message


def test_a_short_trace_is_told_a_length_that_is_enough(fusion, tmp_path):
    for rows, expected in ((60, 2), (110, 0)):
        np.save(tmp_path / "loads.npy", daily_loads(rows))
        status, _, message = fusion(
            "forecast", "--trace", tmp_path / "loads.npy", "--models", "linear"
        )
        assert status == expected
        assert status == 0 or "110 would do" in message


def test_the_shipped_weights_beat_persistence_on_real_series():
    trace = load_trace(real_data("uci_2014_hourly.csv"))
    history, truth = Windows(trace, "test", 48, 10).spread(4000)
    lnn, naive = (
        np.std(load_forecaster(n).forecast(history, 10) - truth) for n in ("pro-lnn", "persistence")
    )
    assert lnn < 0.6 * naive
