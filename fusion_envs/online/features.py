"""The features of the online observation and state."""

from fusion_envs.core.features import Feature, columns, numbered
from fusion_envs.model.providers import ACTIONS

TASK_FEATURES = (
    Feature("machine", 1, 0, 1, "1 for an MU, 0 for an HU"),
    Feature("cycles", 1e11, 0, 10, "Workload r (cycles)"),
    Feature("urgency", 10, 0, 10, "Value of a second, κ (money/s)"),
    Feature("deadline", 10, 0, 10, "An MU's deadline or an HU's target (s)"),
    Feature("local_seconds", 100, 0, 10, "Time to run the task locally (s)"),
    Feature("progress", 1, 0, 1, "Share of the episode that has passed"),
)
OPTION_FEATURES = (
    Feature("valid", 1, 0, 1, "1 if the action is open; if not, all its features are 0"),
    Feature("value", 100, -5, 5, "What the task adds to W(π) if it is alone there (money)"),
    Feature("price", 20, 0, 10, "Posted price (money)"),
    Feature("delay", 10, 0, 10, "Latency if it is alone there (s)"),
    Feature("seats", 10, 0, 10, "The provider's seats"),
    Feature("speed", 1e12, 0, 10, "The provider's speed (cycles/s)"),
    Feature("rivals", 20, 0, 20, "Other users who can choose the provider"),
    Feature("pressure", 2, 0, 10, "Users for each seat, if all pick an open provider at random"),
    Feature("machine_pressure", 1, 0, 10, "The same, for MUs who pick among ESs only"),
)
USER_FEATURES = TASK_FEATURES + OPTION_FEATURES * (ACTIONS - 1)
PROVIDER_FEATURES = OPTION_FEATURES[columns(OPTION_FEATURES).seats :]

# A scenario with queues or absent tasks appends these.
RUNNING_FEATURES = (
    Feature("has_task", 1, 0, 1, "1 if it has a new task; if not, most task features are 0"),
    Feature("busy", 1, 0, 1, "1 if an earlier task is in progress; if not, the next five are 0"),
    Feature("on_uavs", 1, 0, 1, "1 if that task is at a pool"),
    Feature("upload_left", 5, 0, 10, "Time until its upload ends (s)"),
    Feature("computing_left", 5, 0, 10, "Time that it would then compute, at its share now (s)"),
    Feature("running_urgency", 10, 0, 10, "Its κ (money/s)"),
    Feature("deadline_left", 10, 0, 10, "Time until its deadline or target (s)"),
)
BACKLOG_FEATURES = (
    Feature("free_seats", 10, 0, 10, "The provider's free seats"),
    Feature("held_seats", 10, 0, 10, "Its tasks in progress"),
    Feature("backlog", 5, 0, 10, "Their workload left, at its full speed (s)"),
    Feature("window", 60, 0, 10, "For how long it still admits tasks (s)"),
)
QUEUE_FEATURES = (
    *BACKLOG_FEATURES,
    Feature("extra_steps", 2, 0, 10, "Steps beyond this one for which the task would keep a seat"),
)
EXTENDED_FEATURES = USER_FEATURES + RUNNING_FEATURES + QUEUE_FEATURES * (ACTIONS - 1)
VALID_COLUMNS = [n for n, feature in enumerate(USER_FEATURES) if feature.name == "valid"]


def user_features(extended: bool) -> tuple[Feature, ...]:
    """The observation's columns. Those of an option end in the number of its action."""
    rows = TASK_FEATURES + numbered(OPTION_FEATURES, ACTIONS - 1)
    if extended:
        rows += RUNNING_FEATURES + numbered(QUEUE_FEATURES, ACTIONS - 1)
    return rows
