"""Each shipped extension against an outside value, and all of them in pairs."""

import ast
import math
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import fusion_envs
from fusion_envs import Allocation, InputError, JointEnv, NearestUsers, ResourcesEnv, rollout
from fusion_envs.engine import registered
from helpers.extending import BRIEF, with_hook
from helpers.resources_worlds import PAPER, Arrival, ScriptedWorkload, SteadyChannel
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

NAMES = sorted(registered("extension"))
SMALL_FIELD = fusion_envs.load_scenario("field", users=8, slots=1, slot_seconds=40)


class Scripted:
    """Sends each user's whole task by its action, at full power, and gives these decisions."""

    def __init__(self, actions, decisions=None):
        self.actions = np.array(actions)
        self.decisions = decisions

    def allocate(self, devices, seed):
        ones = np.ones(len(self.actions))
        return Allocation(self.actions, ones, ones, ones, decisions=self.decisions)


class Gains:
    """The SNR at 1 W from each user to each ES."""

    def __init__(self, by_user):
        self.by_user = np.array(by_user, float)

    def gains(self, links, moment, seed):
        return self.by_user[links.user, links.site]


def on_paper(extensions, arrivals, allocator, channel=None, **changes):
    """The metrics in `PAPER`, where a lone sender has 2 Mbit/s, and an ES 4 GHz."""
    scenario = PAPER.replace(
        extensions=extensions,
        workload=ScriptedWorkload(arrivals),
        channel=channel or SteadyChannel(),
        **changes,
    )
    return rollout(scenario=scenario, allocator=allocator, episodes=1)[0]


def rates_in_the_first_step(extensions, gains, actions):
    """The bits a second of users who each have more to send than a step takes."""
    sent = []
    watcher = with_hook("finish", lambda step: sent.append(step.users.sent))
    arrivals = [Arrival(0, 100, 1, user=user) for user in range(len(gains))]
    on_paper(
        [*extensions, watcher], arrivals, Scripted(actions), Gains(gains), human_users=len(gains)
    )
    return sent[0]


def test_there_are_nine_and_each_uses_only_public_names():
    assert len(NAMES) == 9
    for name in NAMES:
        tree = ast.parse((Path(fusion_envs.__file__).parent / f"extensions/{name}.py").read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert node.module == "typing"
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "fusion_envs":
                assert node.attr in fusion_envs.__all__


class TestShares:
    """Two users have the work 1 and 4, in a step so long that their shares stay fixed."""

    LONG = {"step_seconds": 100, "slot_seconds": 100, "human_target": 100}  # noqa: RUF012
    TASKS = {  # noqa: RUF012
        "band": [Arrival(0, 2, 1e-9), Arrival(0, 8, 1e-9, user=1)],
        "speed": [Arrival(0, 1e-9, 4), Arrival(0, 1e-9, 16, user=1)],
    }

    def total_seconds(self, of, by, weights=None):
        decisions = None
        if weights is not None and by == "users":
            decisions = {f"{of}_weight": np.array(weights)}
        elif weights is not None:
            decisions = {f"providers.{of}_weight": np.tile(weights, (4, 1))}
        extension = {"use": "shares", "of": of, "by": by, "rows": None if by == "users" else 2}
        metrics = on_paper([extension], self.TASKS[of], Scripted([1, 1], decisions), **self.LONG)
        return 2 * metrics["mean_delay"]

    @pytest.mark.parametrize("by", ["users", "providers"])
    @pytest.mark.parametrize("of", ["band", "speed"])
    def test_roots_of_the_work_minimise_the_sum_of_times_and_are_the_default(self, of, by):
        firsts = np.arange(3, 12) / 12
        sums = [self.total_seconds(of, by, [first, 1 - first]) for first in firsts[:-1]]
        assert sums == approx([1 / first + 4 / (1 - first) for first in firsts[:-1]], rel=1e-6)
        assert firsts[np.argmin(sums)] == 1 / 3
        assert self.total_seconds(of, by) == approx((1 + 2) ** 2, rel=1e-6)

    @pytest.mark.parametrize("of", ["band", "speed"])
    def test_weights_of_zero_share_equally(self, of):
        assert self.total_seconds(of, "users", [0, 0]) == approx(2 + 8, rel=1e-6)


class TestDispatch:
    class Chooser:
        """Gives each task a random link and share: as its user's choice, or as the provider's."""

        def __init__(self, as_providers):
            self.as_providers = as_providers

        def allocate(self, devices, seed):
            random = np.random.default_rng(seed)
            users = np.arange(len(devices.has_task))
            actions = (random.random(devices.mask.shape) * devices.mask).argmax(axis=1)
            shares = random.integers(0, 5, len(users)) / 4
            ones = np.ones(len(users))
            if not self.as_providers:
                return Allocation(actions, shares, ones, ones)

            take = np.zeros_like(devices.decisions["providers.take"])
            providers = devices.links["provider"][users, actions]
            for user in np.flatnonzero(providers >= 0):
                sizes = devices.provider_features["task_bits"][providers[user]]
                row = np.flatnonzero(sizes == devices.tasks["bits"][user] / 2e7).item()
                take[providers[user], row] = shares[user]
            return Allocation(0 * actions, ones, ones, ones, decisions={"take": take})

    def test_the_providers_choices_play_as_an_allocator_s_same_choices(self):
        dispatched = BRIEF.replace(extensions=["dispatch"])
        by_providers = rollout(scenario=dispatched, allocator=self.Chooser(True), episodes=3)
        by_users = rollout(scenario=BRIEF, allocator=self.Chooser(False), episodes=3)
        assert by_providers == by_users
        assert 0.2 < by_users[0]["served_ratio"] < 0.9

    def test_the_highest_offer_wins(self):
        take = np.array([[0.5], [0], [0.75], [0]])
        allocator = Scripted([0, 0], {"take": take})
        metrics = on_paper([{"use": "dispatch", "rows": 1}], [Arrival(0, 4, 4)], allocator)
        assert metrics["mean_delay"] == approx(0.75 * (4 / 2 + 4 / 4))


class TestRelay:
    """A task of 2 Mbit and 4 Gcycles is uploaded in 1 s. The backhaul takes 0.5 s and 0.25 s."""

    def metrics(self, to, level, **changes):
        relay = {"use": "relay", "to": to, "rate": 4e6, "delay": 0.25, "price": 3, "rows": 1}
        decisions = None if level is None else {"relay": np.full((4, 1), level)}
        return on_paper([relay], [Arrival(0, 2, 4)], Scripted([1, 0], decisions), **changes)

    @pytest.mark.parametrize(
        ("to", "level", "seconds", "price"),
        [("cloud", 1, 1.75, 3), ("server", 1, 1.75 + 4 / 16, 3), ("cloud", 0.5, 2, 0)],
    )
    def test_time_and_price(self, to, level, seconds, price):
        metrics = self.metrics(to, level, site_speeds=(4e9, 16e9))
        assert metrics["mean_delay"] == approx(seconds)
        assert metrics["cost"] == approx(seconds + 1 + price)  # The upload takes a joule.
        assert metrics["relayed_parts"] == (price > 0)

    def test_a_part_stays_if_there_is_no_other_server(self):
        assert self.metrics("server", 1, site_seats=(1, 0))["cost"] == approx(2 + 1)

    @pytest.mark.parametrize(("speed", "relayed"), [(4e9, 0), (5e8, 1)])
    def test_by_default_only_a_slow_provider_relays(self, speed, relayed):
        assert self.metrics("cloud", None, server_speed=speed)["relayed_parts"] == relayed


GAINS = [[30, 8], [4, 12], [10, 2]]


def test_interference_of_two_users():
    rates = rates_in_the_first_step([{"use": "interference", "reuse": 0.5}], GAINS[:2], [1, 3])
    assert rates == approx([1e6 * math.log2(1 + 30 / (1 + 2)), 1e6 * math.log2(1 + 12 / (1 + 4))])


def test_those_who_share_a_provider_do_not_interfere():
    rates = rates_in_the_first_step([{"use": "interference", "reuse": 1}], GAINS[:2], [1, 1])
    assert rates == approx([5e5 * math.log2(31), 5e5 * math.log2(5)])


def test_noma_reaches_the_capacity_of_the_channel_and_decodes_the_strongest_first():
    rates = rates_in_the_first_step(["noma"], GAINS, [1, 1, 1])
    assert rates.sum() == approx(1e6 * math.log2(1 + 30 + 4 + 10))
    assert rates == approx(1e6 * np.log2([1 + 30 / 15, 1 + 4, 1 + 10 / 5]))


@pytest.mark.parametrize("order", [1, -1])
def test_noma_and_interference_add_their_disturbances_in_either_order(order):
    extensions = ["noma", {"use": "interference", "reuse": 0.5}][::order]
    rates = rates_in_the_first_step(extensions, GAINS, [1, 3, 1])
    expected = [1 + 30 / (1 + 10 + 2), 1 + 12 / (1 + 5), 1 + 10 / (1 + 2)]
    assert rates == approx(1e6 * np.log2(expected))


class TestCaching:
    def test_the_hit_ratio_is_che_s(self):
        chances = 1 / np.arange(1, 101) ** 0.8
        chances /= chances.sum()
        times = np.arange(0, 200, 0.01)[:, None]
        kept = 1 - np.exp(-times * chances)
        che = kept[np.argmax(kept.sum(axis=1) >= 20)] @ chances

        caching = {"use": "caching", "services": 100, "size": 20, "fetch": 0}
        scenario = BRIEF.replace(
            extensions=[caching], users=60, arrival=1, edge_servers=1, slots=4, slot_seconds=60
        )
        (metrics,) = rollout(scenario=scenario, allocator=Scripted([1] * 60), episodes=1)
        assert metrics["hit_ratio"] == approx(che, abs=0.012)  # That is 3 standard errors.

    def test_only_a_miss_waits_and_the_feature_foretells_it(self):
        foretold = []
        watcher = with_hook("act", lambda step: foretold.append(step.users.features["is_cached"]))
        caching = {"use": "caching", "services": 1, "size": 1, "fetch": 1.5}
        arrivals = [Arrival(0, 2, 4), Arrival(6, 2, 4)]
        metrics = on_paper([caching, watcher], arrivals, Scripted([1, 0]))
        assert 2 * metrics["mean_delay"] == approx(3.5 + 2)
        assert not foretold[0].any()
        assert foretold[6][0].tolist() == [1, 0, 0, 0, 0, 0]


class TestAltitude:
    HOVERING = PAPER.replace(
        flight=True,
        bases=[(0, 0)],
        agent_pairs=1,
        server_seats=0,
        uav_path_loss=2,
        rician_k=None,
        uav_height=100,
        slot_seconds=12,
    )

    class At:
        """Puts all users so far east of the base."""

        def __init__(self, metres):
            self.metres = metres

        def tasks(self, drawn, moment, seed):
            return drawn._replace(x=np.full(len(drawn.x), self.metres), y=0 * drawn.y)

    def last_step(self, level, **changes):
        """The users' SNRs and the swarm's height at the end, and the metrics."""
        seen = []
        watcher = with_hook("act", lambda step: seen.append((step.users.snr, step.swarms.height)))
        altitude = {"use": "altitude", "lowest": 20, "highest": 220, "speed": 50}
        scenario = self.HOVERING.replace(extensions=[altitude, watcher], **changes)
        users = np.zeros(scenario.users, int)
        decisions = None if level is None else {"altitude": np.array([level])}
        env = JointEnv(scenario, allocator=Scripted(users, decisions), pilot=None)
        env.reset(seed=0)
        while env.agents:
            moves = env.consult(pilot="hover")
            moves["ap_0"][-1] = moves["ap_0"][-1] if level is None else 2 * level - 1
            *_, infos = env.step(moves)
        snr, height = seen[-1]
        return snr[:, 1], height.item(), infos["ap_0"]["metrics"]

    def test_a_search_finds_the_terrain_s_best_angle_which_is_the_default(self):
        """The urban terrain's formula has its least loss at 42.4°: 137 m at a distance of 150 m."""
        town = {
            "terrain": "urban",
            "human_users": 1000,
            "workload": self.At(150.0),
            "slot_seconds": 5,
        }
        heights = np.array([60, 100, 140, 180, 220])
        decibels = [np.log10(self.last_step((h - 20) / 200, **town)[0]).mean() for h in heights]
        assert heights[np.argmax(decibels)] == 140
        assert self.last_step(None, **town)[1] == approx(137, abs=0.5)

    def test_links_follow_the_height(self):
        snr, height, _ = self.last_step(0.1, workload=self.At(30.0))
        assert height == approx(40, abs=1e-4)
        assert snr == approx(10**7.2 / 50**2, rel=1e-5)

    def test_only_climbing_takes_energy(self):
        energies = [self.last_step(level, uavs=1, flight_power=100)[2] for level in (0.4, 0, 1)]
        level, sinking, climbing = (metrics["uav_energy"] for metrics in energies)
        assert sinking == approx(level, abs=1e-3)
        assert climbing - level == approx(120 * 0.12 * 100, abs=1e-3)

    def test_it_needs_flight(self):
        with pytest.raises(InputError, match="altitude needs flight"):
            ResourcesEnv(extensions=["altitude"])


class TestFreshness:
    def test_a_periodic_source_has_half_its_period_plus_its_latency(self):
        """Every 4 s a task arrives that takes 1.5 s. From the first end to the last, 40 s pass."""
        ages = []

        def play(seconds):
            arrivals = [Arrival(step, 1, 1.5) for step in range(0, seconds - 3, 4)]
            freshness = {"use": "freshness", "price": 0.5}
            changes = {"human_users": 1, "slot_seconds": seconds, "human_target": 3}
            metrics = on_paper([freshness], arrivals, Scripted([0]), **changes)
            ages.append(metrics["mean_age"] * seconds)
            plain = on_paper([], arrivals, Scripted([0]), **changes)
            assert metrics["cost"] - plain["cost"] == approx(0.5 * ages[-1])

        play(8)
        play(48)
        assert (ages[1] - ages[0]) / 40 == approx(4 / 2 + 1.5)

    def test_a_dropped_task_refreshes_nothing(self):
        metrics = on_paper(["freshness"], [Arrival(2, 1, 50)], Scripted([0, 0]))
        assert metrics["mean_age"] == approx(20 / 2)

    def test_an_older_task_that_ends_later_refreshes_nothing(self):
        class FirstAtHome(Scripted):
            def allocate(self, devices, seed):
                self.actions = np.array([int(devices.step > 1)])
                return super().allocate(devices, seed)

        arrivals = [Arrival(1, 1, 7), Arrival(2, 2, 4)]  # They end at 8 s and at 4 s.
        metrics = on_paper(["freshness"], arrivals, FirstAtHome([0]), human_users=1)
        assert metrics["mean_age"] * 20 == approx(4**2 / 2 + (18**2 - 2**2) / 2)


REFUSED = {
    ("noma", "shares"): "no shares of it",
    ("shares", "noma"): "no shares of it",
    ("relay", "dispatch"): "List dispatch before relay",
    ("caching", "dispatch"): "List dispatch before relay and caching",
    ("caching", "relay"): "List relay before caching",
}


@pytest.mark.parametrize("pair", list(permutations(NAMES, 2)), ids="+".join)
def test_any_two_play_together_or_are_refused_with_the_reason(pair):
    scenario = SMALL_FIELD.replace(extensions=pair)
    if pair in REFUSED:
        with pytest.raises(InputError, match=REFUSED[pair]):
            rollout(scenario=scenario, pilot="k-means", episodes=1)
        return
    (metrics,) = rollout(scenario=scenario, pilot="k-means", episodes=1)
    assert 0 < metrics["served_ratio"] <= 1
    assert all(map(math.isfinite, metrics.values()))


@pytest.mark.parametrize(
    ("extension", "words"),
    [
        ({"use": "shares", "rows": 4}, "Only providers have `rows`"),
        ({"use": "shares", "by": "providers", "rows": 0}, "rows"),
        ({"use": "relay", "to": "base station"}, '"server" for a base station'),
        ({"use": "relay", "to": "server"}, "no ES to pass a part to"),
        ({"use": "interference", "reuse": 2}, "from 0 to 1"),
        ({"use": "caching", "size": 2.5}, "are counts"),
        ({"use": "altitude", "lowest": 300}, "lowest < highest"),
    ],
)
def test_a_wrong_argument_is_named(extension, words):
    with pytest.raises(InputError, match=words):
        JointEnv(extensions=[extension])


def test_all_nine_play_together_under_random_actions():
    others = ["dispatch", "relay", "caching", "interference", "noma", "batteries", "altitude"]
    shares = {"use": "shares", "of": "speed", "by": "providers"}
    env = JointEnv(SMALL_FIELD, extensions=[*others, "freshness", shares], swarm_actions="heading")
    env.reset(seed=0)
    while env.agents:
        actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        observations, *_, infos = env.step(actions)
        assert all(
            env.observation_space(agent).contains(row) for agent, row in observations.items()
        )
    assert infos["es_0"]["metrics"]["mean_age"] > 0


def test_nearest_users_are_those_that_a_plain_search_finds():
    def check(step):
        users, providers = step.users, step.providers
        nearest = NearestUsers(step, 3, among=users.has_task)
        for p in range(len(providers)):
            seen = [j for j in range(len(users)) if users.has_task[j] and users.snr[j, p] > 0]
            seen.sort(
                key=lambda j: math.hypot(users.x[j] - providers.x[p], users.y[j] - providers.y[p])
            )
            assert nearest.users[p].tolist() == [*seen, -1, -1, -1][:3]
            counts.add(min(len(seen), 4))
        by_row = nearest.gather(users.snr)
        np.testing.assert_array_equal(nearest.scatter(by_row, users.snr), users.snr)
        assert nearest.scatter(by_row, 0 * users.snr).sum() == approx(by_row.sum())

    counts = set()
    rollout(scenario=BRIEF.replace(users=14, extensions=[with_hook("prepare", check)]), episodes=1)
    assert counts == {0, 1, 2, 3, 4}
