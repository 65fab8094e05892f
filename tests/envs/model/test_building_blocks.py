"""What method authors get, against the plain restatement of the paper."""

import pydoc

import numpy as np
import pytest
from pytest import approx

from fusion_envs import (
    Draft,
    History,
    InputError,
    Market,
    Plan,
    Slot,
    load_planner,
    sample_rounds,
    score_choices,
    score_plan,
)
from helpers import restatement
from helpers.support import markets, played_rounds


def test_any_choices_get_the_restated_welfare_and_payoffs():
    random, (market, _, slots, profiles, _) = np.random.default_rng(0), played_rounds(1)[0]
    for slot, feasible in zip(slots[:3], profiles, strict=False):
        for choices in (feasible, random.integers(7, size=120)):
            score = score_choices(slot, choices)
            profile = score.profile
            assert score.feasible == (choices is feasible) == (profile == choices).all()
            assert restatement.is_feasible(slot, profile)
            assert score[2:5] == approx(
                (
                    restatement.realised_welfare(market.scenario, slot, profile),
                    restatement.welfare(slot, profile),
                    restatement.potential(slot, profile),
                )
            )
            without = [
                restatement.potential(slot, profile * row) for row in 1 - np.eye(120, dtype=int)
            ]
            assert score.payoffs == approx(score.potential - np.array(without), abs=1e-6)


def test_a_draft_offers_exactly_the_stops_that_score_as_feasible():
    random, market = np.random.default_rng(1), markets(1, "tiny", human_users=20, uavs=3)[0]
    draft = Draft(market)
    while not draft.done:
        for stop in np.ndindex(3, 5):
            longer = [*draft.contracts, (draft.turn, *stop)]
            score = score_plan(market, Plan.of(longer))
            assert score.feasible == (stop in draft.stops()) == (score.fault is None)
            assert score.feasible == restatement.is_valid_plan(market, longer)
        with pytest.raises(InputError, match="see stops"):
            draft.add_stop(0, 99)
        draft.add_stop(*random.choice(draft.stops())) if draft.stops() else draft.end_route()
    assert len(draft.contracts) > 1
    assert score_plan(market, draft.plan)[2:] == approx(
        (
            restatement.fleet_cost(market, draft.contracts),
            restatement.planned_welfare(market, draft.contracts),
        )
    )


def test_sampled_rounds_follow_the_forecast_the_seed_and_the_plan():
    market = markets(1, sites=[(0, 0), (1000, 0), (2000, 0)], slots=3)[0]
    rounds = sample_rounds(market, 200, seed=3)
    cells = np.round([sampled.tasks["x"] / 1000 for sampled in rounds])
    counts = (cells[..., None] == np.arange(3)).sum(axis=2).mean(axis=0)
    assert approx(market.forecast, abs=1.5) == counts.T
    assert np.ptp(market.forecast) > 10
    assert (sample_rounds(market, 1, seed=3)[0].tasks == rounds[0].tasks).all()
    assert (sample_rounds(market, 1, seed=4)[0].tasks != rounds[0].tasks).all()
    k, i, uavs = (plan := load_planner("off-aic2").plan(market, 0)).contracts[0]
    slot = rounds[0].slots(plan)[market.requests["first"][i]]
    assert slot.providers["seats"][2 * i + 1] == uavs * market.fleet["uav_seats"][k]


def test_help_lists_every_field_of_every_array():
    played = played_rounds(1, "tiny")[0]
    for kind, arrays in ((Slot, played.slots[0][:3]), (Market, played.market[2:9]), (History, ())):
        text = pydoc.render_doc(kind, renderer=pydoc.plaintext)
        fields = [name for array in arrays for name in array.dtype.names or ()]
        assert "Alias for field" not in text
        assert all(f" {name}: " in text for name in fields)
    assert "uplink: t^tx, the time of the upload (s)" in pydoc.render_doc(Slot)
