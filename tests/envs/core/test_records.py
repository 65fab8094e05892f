"""Whatever a user builds or edits is refused with a cause, or else is safe in every kernel."""

import copy
import pickle

import numba
import numpy as np
import pytest

from fusion_baselines import OffAic2, PgBrd
from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineBatch,
    OnlineEnv,
    Plan,
    Prices,
    Scenario,
    Schedule,
    Trace,
    observe_slot,
    rollout,
)
from fusion_envs.model import checked_slot
from fusion_train.audit import audit_market
from helpers import edits
from helpers.support import daily_loads, markets, slots


@pytest.mark.slow
def test_no_edit_makes_a_kernel_leave_its_arrays():
    assert numba.config.BOUNDSCHECK
    answered, refused = edits.try_all()
    assert min(answered, refused) > 1000


def test_a_slot_that_lacks_providers_is_refused_with_the_cause():
    slot = slots(1)[0]
    with pytest.raises(InputError, match=r"options\[\d+\] names a provider that is not in"):
        observe_slot(slot._replace(providers=slot.providers[:2].copy()))


def test_a_checked_slot_keeps_its_activity():
    queued = slots(1, "tiny", step_seconds=30)[0]
    assert queued.activity is not None
    assert checked_slot(queued).activity is queued.activity
    assert checked_slot(slots(1, "tiny")[0]).activity is None


def test_a_slot_in_other_types_gives_the_same_answers():
    slot = slots(1)[0]
    fields = [("value", "f8"), ("note", "U3"), ("provider", "i2"), ("uplink", "f8")]
    options = np.zeros((120, 7), fields, order="F")
    for name in slot.options.dtype.names:
        options[name] = slot.options[name]
    other = slot._replace(options=options, tasks=slot.tasks.repeat(2)[::2])
    assert np.array_equal(observe_slot(other), observe_slot(slot))
    assert np.array_equal(PgBrd().schedule(other, 0).choices, PgBrd().schedule(slot, 0).choices)


@pytest.mark.parametrize("duplicate", [lambda env: env, copy.deepcopy, pickle.dumps])
def test_no_array_of_a_market_is_writable_even_in_a_copied_environment(duplicate):
    env = OfflineEnv(Scenario(rounds=2))
    env.reset(seed=0)
    env = duplicate(env)
    env = pickle.loads(env) if isinstance(env, bytes) else env
    arrays = [field for field in env.market if isinstance(field, np.ndarray)]
    for action in env.consult("off-aic2"):
        env.step(action)
    arrays += [field for field in env.market if isinstance(field, np.ndarray)]
    arrays.append(env.market.earlier_plans[0].contracts)
    assert len(arrays) == 17
    assert not any(array.flags.writeable for array in arrays)


class Answers:
    def __init__(self, answer):
        self.plan = self.schedule = lambda problem, seed: answer


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Plan.of(reports=-(10**6)), "reports must be a whole number of at least 0"),
        (Plan.of(reports=0.5), "reports must be a whole number"),
        (Plan.of(reports=2**63 - 1), "reports must be at most"),
        (Plan.of()._replace(converged="no"), "converged must be True or False"),
        (Plan([[0, 1, 1], [0]]), "rows of three whole numbers"),
        (Schedule(np.zeros(120, int), polls=2**62), "polls must be at most"),
        (Schedule(np.zeros(120, int), converged=None), "converged must be True or False"),
    ],
)
def test_an_answer_cannot_forge_a_metric(answer, cause):
    role = "planner" if isinstance(answer, Plan) else "scheduler"
    with pytest.raises(InputError, match=cause):
        rollout(**{role: Answers(answer)}, episodes=1)


@pytest.mark.parametrize("price", [np.array([1.0]), np.nan])
def test_prices_must_be_one_number_for_each_contract(price):
    class Careless(OffAic2):
        def settle(self, market, plan, seed):
            each = np.full(len(plan.contracts), price) if np.isscalar(price) else price
            return Prices(each, each)

    with pytest.raises(InputError, match=r"shape|NaN"):
        audit_market(Careless(), markets(1)[0], 0)


def test_a_scenario_that_skipped_its_checks_gets_them():
    with pytest.raises(InputError, match="edge_servers"):
        OnlineEnv(Scenario().model_copy(update={"edge_servers": 0}))


@pytest.mark.parametrize("name", ["values", "hours", "usable", "held_loads"])
def test_a_traces_numbers_cannot_change_under_its_digest(name):
    trace = Trace(daily_loads())
    assert not getattr(trace, name).flags.writeable
    with pytest.raises(InputError, match="Make a new Trace"):
        setattr(trace, name, np.ones((9, 9)))


@pytest.mark.parametrize("name", ["num_envs", "num_users"])
def test_a_batchs_size_cannot_be_assigned(name):
    with pytest.raises(InputError, match="is fixed"):
        setattr(OnlineBatch(2, "tiny"), name, 1)
