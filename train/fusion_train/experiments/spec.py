"""The content of an experiment file."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from fusion_envs import Scenario
from fusion_envs.core import Settings, one_of
from fusion_envs.data import TraceOptions
from fusion_envs.engine import DEFAULT_METHODS, fleet_role, is_import_path
from fusion_envs.stages import STAGES

Kind = Literal["rollouts", "audit", "forecast"]
Bound = Literal["online", "full", "hindsight"]


class TraceSpec(TraceOptions):
    """A trace's file, or None for the built-in one, and the options of `load_trace`."""

    file: str | None = None


class Training(Settings):
    """A learner that takes the place of the method in its stage's role."""

    stage: Annotated[str, AfterValidator(lambda name: one_of("stage", name, STAGES))]
    algo: str
    settings: dict[str, Any] = Field(default_factory=dict)
    scenarios: tuple[str | dict[str, Any], ...] = ()
    """A mix to train on once, in place of each scenario that it is tested on."""

    @property
    def role(self) -> str:
        return STAGES[self.stage].role


_Seeds = Annotated[tuple[str, ...], Field(min_length=1)]
Policies = str | _Seeds | dict[str, str | _Seeds]
"""One policy, or one for each training seed; or either for each scenario, with * for the rest."""


class Method(Settings):
    label: str = Field(min_length=1, max_length=200)
    planner: Policies = DEFAULT_METHODS["planner"]
    scheduler: Policies = DEFAULT_METHODS["scheduler"]
    pilot: Policies = DEFAULT_METHODS["pilot"]
    forecaster: str = DEFAULT_METHODS["forecaster"]
    train: Training | None = None
    skip: tuple[str, ...] = ()
    """The labels of the scenarios on which it is not run."""

    @property
    def team(self) -> dict[str, Any]:
        """Its methods by role."""
        return {role: getattr(self, role) for role in DEFAULT_METHODS}

    def on(self, group: str) -> list[tuple[int | None, Self]]:
        """With one policy in each role, for each training seed, on the scenario so labelled."""
        for role, given in self.team.items() if group not in self.skip else ():
            if not isinstance(given, str):
                own: Any = (
                    given.get(group, given.get("*", ())) if isinstance(given, dict) else given
                )
                if isinstance(own, str):
                    return [(None, self.replace(**{role: own}))]
                return [(seed, self.replace(**{role: name})) for seed, name in enumerate(own)]
        return [(None, self)] * (group not in self.skip)

    def team_for(self, scenario: Scenario) -> dict[str, str]:
        """Those that play there. It is an error to name a planner or pilot that cannot."""
        role = fleet_role(scenario, *self.model_fields_set, self.train.role if self.train else "")
        return {own: self.team[own] for own in (role, "scheduler", "forecaster")}

    @model_validator(mode="after")
    def _check_learner(self) -> Self:
        replaced = self.train and self.train.role
        if replaced in self.model_fields_set:
            raise ValueError(f"the learner is the {replaced}, so leave `{replaced}` out")
        if sum(not isinstance(own, str) for own in self.team.values()) + bool(self.train) > 1:
            raise ValueError("only one role may have several policies, and none beside a learner")
        return self


class Score(Settings):
    """`zero` is a method's label. 1 is the best of the methods `one`, or else the bound."""

    metric: str
    zero: str
    one: tuple[str, ...] = ()
    better: Literal["higher", "lower"] | None = None
    """For a metric of your own. None takes the side of `zero` on which the methods `one` are."""
    ranked: bool = False
    """The table has a row for each method, with its messages and its time."""

    @field_validator("metric")
    @classmethod
    def _check_metric(cls, metric: str) -> str:
        return metric if is_import_path(metric) else one_of("metric", metric, ("welfare", "gain"))


class ExperimentSpec(Settings):
    """docs/experiments.md explains each key."""

    title: str = "Comparison"
    kind: Kind = "rollouts"
    trace: TraceSpec = TraceSpec()
    seed: int = Field(default=0, ge=0, lt=2**31)
    episodes: int = Field(default=100, ge=1, le=1_000_000)
    training_seeds: int = Field(default=3, ge=1, le=1000)
    validation_episodes: int = Field(default=20, ge=1, le=100_000)
    forecast_batches: int = Field(default=2000, ge=1)
    reference: str | None = None
    metrics: tuple[str, ...] | None = Field(default=None, min_length=1)
    trade_off: tuple[str, str] | None = None
    bound: Bound | None = None
    bound_seconds: float = Field(default=20.0, gt=0)
    score: Score | None = None
    scenarios: tuple[dict[str, Any], ...] = Field(default=({},), min_length=1)
    methods: tuple[Method, ...] = Field(min_length=1)

    @property
    def own_metrics(self) -> tuple[str, ...]:
        """The `module:function` of each metric that is the user's."""
        names = *(self.metrics or ()), *(self.trade_off or ()), self.score and self.score.metric
        return tuple(dict.fromkeys(str(name) for name in names if is_import_path(name)))

    @field_validator("trace", mode="before")
    @classmethod
    def _file_alone(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value
