"""Device queues with extensions: the same kernels, stopped wherever a hook is to run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_envs.core.private import private_copy
from fusion_envs.core.records import frozen, seal
from fusion_envs.engine.loading.extensions import copy_of, defines
from fusion_envs.engine.stepping.airspace import Airspace
from fusion_envs.engine.stepping.device_queues import (
    AIM,
    BOOK,
    LINK,
    LOOK,
    SPLIT,
    WORK,
    Aftermath,
    DeviceQueues,
    Given,
    Stock,
    serve,
    take_stock,
)
from fusion_envs.engine.stepping.hooks.board import Board, Rows
from fusion_envs.engine.stepping.hooks.call import Call
from fusion_envs.engine.stepping.hooks.fields import MOVE
from fusion_envs.engine.stepping.simulation import Episode
from fusion_envs.engine.stepping.state import Round
from fusion_envs.model.extension import HOOKS, Extension
from fusion_envs.model.flight import SWARM
from fusion_envs.model.games import game_of
from fusion_envs.model.resources.records import CHOICE
from fusion_envs.model.signals import (
    Answers,
    ByGroup,
    Signals,
    answered,
    no_signals,
    swarm_rows,
)
from fusion_envs.model.step.tasks import derive_from_sizes

_NAMES_IN_RESULTS = {
    "step", "score", "trial", "episode", "scenario", "method", "training_seed", "format", "bound",
    "gap", "allocate_ms", "steer_ms", "train_s",
}  # fmt: skip
"""Curves and tables have these beside a game's metrics."""


class Lasting(NamedTuple):
    """What the extensions carry from one step to the next."""

    copies: list[list[Extension]]
    """For each extension, its copy in each episode."""
    choices: np.ndarray
    moves: np.ndarray

    def copy(self) -> "Lasting":
        return self._replace(copies=[list(map(copy_of, copies)) for copies in self.copies])


class ExtendedQueues(DeviceQueues):
    """Calls the hooks of a batch's extensions.

    Attributes:
        signals: The open step's features, and its decisions' defaults.
        answers: Those to these decisions, in the order in which they came.
        decided: The decisions of the step played last.
        is_grounded: Whether this is the run without UAVs, in which no hook can move or charge one.
        has_ended: Set it before the final `offer`, which is no step, and so calls no hook.
    """

    signals: Signals
    decided: ByGroup

    def __init__(self, episodes: Sequence[Episode], airspace: Airspace | None) -> None:
        simulation = episodes[0].simulation
        self._scenario = simulation.scenario
        super().__init__(self._scenario, len(episodes), airspace)
        self._keys = [episode.extensions_key for episode in episodes]
        self._declared = simulation.declared
        extensions = simulation.extensions
        self._definers = {
            hook: [n for n, extension in enumerate(extensions) if defines(extension, hook)]
            for hook in HOOKS
        }
        self._no_swarms = np.empty((len(episodes), 0), SWARM)
        self.lasting = Lasting(
            copies=[[copy_of(extension) for _ in episodes] for extension in extensions],
            choices=np.zeros((len(episodes), self._scenario.users), CHOICE),
            moves=np.zeros(self._swarms.shape, MOVE),
        )
        self.is_grounded = False
        self.has_ended = False

    def metrics(self, e: int) -> dict[str, float]:
        taken = game_of(self._scenario).taken_names | _NAMES_IN_RESULTS
        metrics: dict[str, float] = {}
        for declared, copies in zip(self._declared, self.lasting.copies, strict=True):
            metrics |= declared.metrics_of(copies[e], taken | metrics.keys())
        return metrics

    def _take_stock(self, round_: Round, given: Given, stock: Stock) -> Stock:
        if self.has_ended:  # The last step's tasks and links stay on view.
            take_stock(*given, stock[:], LINK)
            stock.links[:] = self.stock.links
            stock.has_task[:] = self.stock.has_task
            take_stock(*given, stock[:], LOOK)
            return stock

        self.signals = no_signals()
        self._costs: dict[str, np.ndarray] = {}
        self.answers: list[Answers] = []
        starts = self._step == 0 and self._definers["start"]
        if not (starts or self._definers["prepare"]):
            return super()._take_stock(round_, given, stock)

        take_stock(*given, stock[:], LINK)
        board = self._board(round_, stock)
        seal(stock.tasks, writable=True)  # A pilot's sky shows this very array.
        if starts:
            self._run("start", board)
        if ("users", "cycles") in self._run("prepare", board):
            derive_from_sizes(round_.parameters[0], round_.devices.ravel(), stock.tasks.ravel())
        seal(stock.tasks)
        take_stock(*given, stock[:], LOOK)
        return stock

    def _serve(
        self, round_: Round, t: int, choices: np.ndarray, swarms: np.ndarray, after: Aftermath
    ) -> None:
        stock = self.stock
        done = 0

        def play_through(part: int) -> None:
            """Play this part, and those before it that are still to be played."""
            nonlocal done
            so_far = 2 * part - 1
            serve(round_[:], t, self._step, stock[:], choices, swarms, after[:], so_far - done)
            done = so_far

        self.decided = answered(self.signals.decisions, self.answers)
        board = self._board(round_, stock)
        board.decisions = self.decided
        board.choices = choices
        board.moves = self._chosen_moves()
        board.tasks = Rows(after.queued, after.counts)

        if self._definers["act"]:
            play_through(SPLIT)
            stock = self._act(board, stock, after)
        self._fly(round_, t, board.moves)

        board.radios = after.usage
        if self._definers["transmit"]:
            play_through(AIM)
            self._run("transmit", board)

        if self._definers["finish"] or self._costs:
            play_through(WORK)
            board.usage = after.usage
            board.traffic = after.traffic
            board.ended = Rows(after.ended, after.ended_counts)
            self._run("finish", board)
            self._charge(after)
        play_through(BOOK)
        self.lasting = self.lasting._replace(choices=choices, moves=board.moves)

    def _act(self, board: Board, stock: Stock, after: Aftermath) -> Stock:
        """Returns the stock with the hosts' new speeds. What methods were shown stays as it is."""
        (board.hosts,) = seal(private_copy(stock.providers), writable=True)
        if any(group == "tasks" for group, _ in self._run("act", board)):
            _note_where_new_tasks_go(board, after.usage)
        return stock._replace(providers=frozen(board.hosts))

    def _chosen_moves(self) -> np.ndarray:
        moves = np.zeros(self._swarms.shape, MOVE)
        if self._airspace:
            moves["east"] = self.moves[..., 0]
            moves["north"] = self.moves[..., 1]
            moves["home"] = self.moves[..., 2] > 0
        return moves

    def _fly(self, round_: Round, t: int, moves: np.ndarray) -> None:
        if not self._airspace:
            return
        if self.is_grounded or not self._definers["act"]:
            self._airspace.fly(round_, t, self.moves)
            return
        actions = np.stack([moves["east"], moves["north"], moves["home"]], axis=-1)
        self._airspace.fly_drained(round_, t, actions.clip(-1, 1), moves["drain"])

    def _charge(self, after: Aftermath) -> None:
        """Add the hooks' costs to those that the rules have found."""
        costs = self._costs
        if "users" in costs:
            after.usage["cost"] += costs["users"]
        if "providers" in costs:
            if self.is_grounded:
                costs["providers"][:, swarm_rows(self._swarms.shape[1])] = 0
            after.traffic["cost"] += costs["providers"]
        if "swarms" in costs and not self.is_grounded:
            self._swarms["cost"] += costs["swarms"]

    def _run(self, hook: str, board: Board) -> set[tuple[str, str]]:
        """Call that hook of each extension in turn. Returns the fields that they have changed."""
        written: set[tuple[str, str]] = set()
        for n in self._definers[hook]:
            call = Call(board, hook, self._declared[n], self._scenario, self._keys)
            call.run(self.lasting.copies[n])
            written.update(call.written)
        return written

    @property
    def _swarms(self) -> np.ndarray:
        return self._airspace.swarms if self._airspace else self._no_swarms

    def _board(self, round_: Round, stock: Stock) -> Board:
        """The board before anybody has chosen."""
        held = self.held
        return Board(
            number=self._step,
            sites=round_.sites,
            devices=round_.devices,
            has_task=stock.has_task,
            new_tasks=stock.tasks,
            links=stock.links,
            hosts=stock.providers,
            tasks=Rows(stock.queued, stock.counts),
            ended=Rows(held.ended, held.ended_counts),
            choices=self.lasting.choices,
            radios=held.usage,
            usage=held.usage,
            traffic=held.traffic,
            swarms=self._swarms,
            moves=self.lasting.moves,
            costs=self._costs,
            features=self.signals.features,
            decisions=self.signals.decisions,
        )


def _note_where_new_tasks_go(board: Board, usage: np.ndarray) -> None:
    """A task counts as served by what the hooks have left of it, and not by its user's choice."""
    tasks = board.tasks
    is_new = tasks["step"] == board.number
    has_remote_part = tasks["bits"] + tasks["remote_cycles"] + tasks["wait"] > 0
    is_served = has_remote_part & (tasks["provider"] >= 0)
    tasks["served"] = np.where(is_new, is_served, tasks["served"])
    episodes = np.arange(len(tasks.counts)).repeat(tasks.counts)
    providers = np.where(is_served, tasks["provider"], -1)
    usage["provider"][episodes[is_new], tasks["user"][is_new]] = providers[is_new]
