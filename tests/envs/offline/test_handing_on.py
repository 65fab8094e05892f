"""Whatever a later Gymnasium does in `make_vec`, a user's wrappers are applied or refused aloud."""

import copy
import dataclasses
import pickle

import gymnasium
import pytest
from gymnasium.wrappers import FlattenObservation

from fusion_envs.offline import vector

REFUSAL = "wrappers are refused"


def stand_in(change):
    """A `make_vec` that does what Gymnasium's does for a vector entry point, but for one change."""

    def make_vec(spec, wrappers=(), **arguments):
        if isinstance(spec, str):
            spec = gymnasium.spec(spec)
        registered = copy.deepcopy(spec.kwargs)
        popped_from = registered
        if change == "pops from a plain dict":
            popped_from = dict(registered)
        elif change == "pops from a copy":
            popped_from = registered.copy()
        if change != "never pops the mode":
            popped_from.pop("vectorization_mode", None)
        if popped_from.pop("wrappers", wrappers):
            raise gymnasium.error.Error(REFUSAL)
        if change == "removes what we keep":
            del registered["wrappers"]
        if callable(spec.vector_entry_point):
            return spec.vector_entry_point(**registered, **arguments)
        return vector.OfflineVectorEnv(**registered, **arguments)

    return make_vec


def make_wrapped():
    return gymnasium.make_vec(vector.ENV_ID, wrappers=[FlattenObservation], scenario="tiny")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make_vec", [gymnasium.make_vec, stand_in("nothing")])
def test_wrappers_arrive_as_long_as_nothing_changes(make_vec, monkeypatch):
    monkeypatch.setattr(gymnasium, "make_vec", make_vec)
    assert isinstance(make_wrapped().envs[0], FlattenObservation)


@pytest.mark.parametrize("change", ["pops from a plain dict", "never pops the mode"])
def test_after_other_calls_the_wrappers_stay_with_gymnasium(change, monkeypatch):
    monkeypatch.setattr(gymnasium, "make_vec", stand_in(change))
    with pytest.raises(gymnasium.error.Error, match=REFUSAL):
        make_wrapped()


@pytest.mark.parametrize("change", ["pops from a copy", "removes what we keep"])
def test_wrappers_that_would_be_lost_stay_with_gymnasium_and_a_warning_says_what_to_do(
    change, monkeypatch
):
    monkeypatch.setattr(gymnasium, "make_vec", stand_in(change))
    with (
        pytest.warns(UserWarning, match='vectorization_mode="sync"') as warned,
        pytest.raises(gymnasium.error.Error, match=REFUSAL),
    ):
        make_wrapped()
    assert warned[0].filename == __file__


def test_a_spec_that_cannot_be_changed_does_not_stop_the_registration(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class FrozenSpec:
        kwargs: dict

    monkeypatch.delitem(gymnasium.registry, vector.ENV_ID)
    monkeypatch.setattr(gymnasium, "spec", lambda env_id: FrozenSpec({}))
    vector.register()
    assert gymnasium.make_vec(vector.ENV_ID, scenario="tiny").num_envs == 1
    with pytest.raises(gymnasium.error.Error, match="wrappers"):
        make_wrapped()


def test_a_pickle_that_names_the_dict_in_the_vector_module_still_opens():
    assert pickle.loads(b"cfusion_envs.offline.vector\nHandingOn\n)R.") == {}
