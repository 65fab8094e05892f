"""What a step tells of each task: `details`, reward functions and the log."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.error import ResetNeeded
from pytest import approx

from fusion_envs import InputError, OfflineEnv, OnlineBatch, OnlineEnv, load_scenario, rollout
from helpers.support import finish

QUEUES = {"step_seconds": 5, "server_speed": 3e10, "arrival": 0.7, "rounds": 2, "slots": 3}
GAMES = pytest.mark.parametrize("settings", [{"rounds": 2}, QUEUES], ids=["paper", "queues"])
KEYS = {"action_mask", "metrics", "served", "provider", "delay", "energy", "utility"}


def infos_of(env):
    first, *steps = finish(env, env.reset(seed=2))
    return [first[1], *(step[4] for step in steps)], [step[1] for step in steps]


@GAMES
def test_the_details_sum_to_the_metrics(settings):
    infos, rewards = infos_of(OnlineEnv("tiny", reward="own", details=True, **settings))
    assert all(own.keys() == KEYS for info in infos for own in info.values())
    table = pd.DataFrame([own for info in infos for own in info.values()])
    final = infos_of(OnlineEnv("tiny", **settings))[0][-1]["hu_0"]["metrics"]
    assert infos[-1]["hu_0"]["metrics"] == final
    assert infos[0]["hu_0"]["metrics"] == dict.fromkeys(final, 0)
    tasks = table["served"].sum() / final["served_ratio"]
    assert table["delay"].sum() == approx(final["mean_delay"] * tasks)
    assert (table["served"] == (table["provider"] >= 0)).all()
    assert table["utility"][10:].tolist() == approx([100 * r for p in rewards for r in p.values()])
    spent = np.cumsum([sum(own["energy"] for own in info.values()) for info in infos])
    assert [info["mu_0"]["metrics"]["energy"] for info in infos] == approx(spent)


def test_offline_details_have_the_same_keys_throughout():
    infos, rewards = infos_of(OfflineEnv("tiny", rounds=2, details=True))
    assert all(info.keys() == {"action_mask", "masked_action", "metrics"} for info in infos)
    assert infos[-1]["metrics"]["gain"] == approx(1000 * sum(rewards))


@GAMES
def test_functions_can_restate_the_built_in_rewards(settings):
    def team(step):
        return np.broadcast_to((step.welfare + step.fleet_cost)[:, None] / 1000, step.delay.shape)

    for name, function in (("own", lambda step: step.utility / 100), ("team", team)):
        one, two = (infos_of(OnlineEnv("tiny", reward=r, **settings))[1] for r in (name, function))
        assert two == [approx(paid) for paid in one]


@pytest.mark.parametrize("settings", [{"rounds": 2}, {"rounds": 1, "step_seconds": 20}])
def test_an_offline_function_pays_the_change_in_its_sum(settings):
    env = OfflineEnv("tiny", split="test", reward=lambda step: -step.energy, **settings)
    env.reset(seed=0)
    total = 0.0
    for _ in range(settings["rounds"]):
        total += sum(env.step(action)[1] for action in env.consult("off-aic2"))
    aided, unaided = (
        rollout(p, scenario="tiny", episodes=1, **settings)[0] for p in ("off-aic2", "none")
    )
    assert 0 != total == approx(unaided["energy"] - aided["energy"])


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (lambda step: step.delay[0], r"shape \(10,\), not \(2, 10\)"),
        (lambda step: step.latency, "NaN"),
        ("math:pi", "not a function"),
        ("delay", "module:function"),
    ],
)
def test_a_faulty_reward_is_named(reward, message):
    with pytest.raises(InputError, match=message):
        batch = OnlineBatch(2, "tiny", reward=reward)
        batch.reset(seed=0)
        batch.step(np.zeros((2, 10), int))


def test_a_step_whose_reward_failed_is_not_played_twice():
    batch = OnlineBatch(1, "tiny", reward=lambda step: step.latency)
    batch.reset(seed=0)
    for error in (InputError, ResetNeeded):
        with pytest.raises(error):
            batch.step(np.zeros((1, 10), int))


@GAMES
@pytest.mark.parametrize(("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet)])
def test_the_log_gives_the_printed_metrics_again(settings, suffix, read, tmp_path, fusion_json):
    lines = ['base = "tiny"', 'site_names = ["=1+1", "B", "C"]']
    (tmp_path / "s.toml").write_text("\n".join(lines + [f"{k} = {v}" for k, v in settings.items()]))
    arguments = "--scenario", tmp_path / "s.toml", "--scheduler", "uniform", "--episodes", 3
    printed = fusion_json("rollout", *arguments, "--log", tmp_path / f"t.{suffix}")["episodes"]
    assert printed == rollout(scheduler="uniform", scenario=tmp_path / "s.toml", episodes=3)
    tasks, contracts = read(tmp_path / f"t.{suffix}"), read(tmp_path / f"t-contracts.{suffix}")
    assert not tasks.duplicated(["episode", "step", "user"]).any()
    assert {*tasks["site_name"].dropna()} == {"'" * (suffix == "csv") + "=1+1", "B", "C"}
    for episode, metrics in enumerate(printed):
        own, signed = tasks[tasks.episode == episode], contracts[contracts.episode == episode]
        found = {
            "mean_delay": own.delay.mean(),
            "served_delay": own.delay[own.served].mean(),
            "timely_ratio": own.timely.mean(),
            "machine_served_ratio": (own.ran_on[own.kind == "machine"] != "device").mean(),
            "energy": own.energy.sum(),
            "contracts": len(signed),
            "planned_welfare": (signed.billed_tasks * signed.bid - signed.cost).sum(),
        }
        assert found == approx({name: metrics[name] for name in found})
    # Eq. 15: the time saved, at 5 a second, and the energy saved, less the price.
    scenario, humans = load_scenario(), tasks[tasks.served & (tasks.kind == "human")]
    bounds = [
        scenario.time_value * (humans.cycles / speed - humans.delay)
        + scenario.energy_value * (humans.cycles / speed * power - humans.energy)
        for speed, power in ((2e9, 0.5), (1e9, 1))
    ]
    assert (humans.utility + humans.price).between(*bounds).all()
    assert (tasks["format"] == 1).all()


def test_a_log_replaces_nothing_unasked_and_may_be_empty(tmp_path, fusion):
    command = "rollout", "--planner", "none", "--episodes", 1, "--log", tmp_path / "t.csv"
    (tmp_path / "t-contracts.csv").write_text("mine")
    assert "--overwrite" in fusion(*command)[2]
    assert not (tmp_path / "t.csv").exists()
    assert fusion(*command, "--overwrite")[0] == 0
    assert pd.read_csv(tmp_path / "t-contracts.csv").shape == (0, 17)
    assert "would replace" in fusion(*command, "--overwrite", "--trace", tmp_path / "t.csv")[2]
