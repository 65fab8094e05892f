"""The features of a user's observation with device queues, and of the state.

Times count steps, and costs are those of one step. So a world of 0.1 s steps and small tasks looks
much like one of 1 s steps and large tasks.
"""

from fusion_envs.core.features import Feature, numbered
from fusion_envs.model.providers import ACTIONS

TASK_FEATURES = (
    Feature("has_task", 1, 0, 1, "1 if it has a new task; if not, the task's features are 0"),
    Feature("machine", 1, 0, 1, "1 for an MU's task, 0 for an HU's"),
    Feature("bits", 2e7, 0, 100, "The task's input (bit)"),
    Feature("cycles", 1e10, 0, 100, "Its workload (cycles)"),
    Feature("urgency", 1, 0, 100, "What a step of waiting costs it (money)"),
    Feature("deadline", 10, 0, 100, "When it is due (steps)"),
    Feature("local_steps", 10, 0, 100, "The time to compute all of it on the device (steps)"),
)
DEVICE_FEATURES = (
    Feature("device_speed", 1e9, 0, 100, "Its processor's full speed (cycles/s)"),
    Feature("processor_cost", 1, 0, 100, "What a step at that speed costs in energy (money)"),
    Feature("processor_steps", 5, 0, 100, "The work in the processor's queue (steps)"),
    Feature("processor_urgency", 2, 0, 100, "What a step costs the tasks in that queue (money)"),
    Feature("needed_frequency", 1, 0, 10, "The least frequency at which none of them is late"),
    Feature("radio_cost", 1, 0, 100, "What a step of sending costs in energy (money)"),
    Feature("radio_steps", 5, 0, 100, "The work in the radio's queue (steps)"),
    Feature("radio_urgency", 2, 0, 100, "What a step costs the tasks in that queue (money)"),
    Feature("needed_rate", 1, 0, 10, "The least share of its usual rate at which none is late"),
    Feature("remote_steps", 5, 0, 100, "Until its parts at providers are expected to end (steps)"),
    Feature("remote_urgency", 2, 0, 100, "What a step costs the tasks of those parts (money)"),
    Feature("remote_need", 1, 0, 10, "The most that any of them needs of its time left"),
)
WORLD_FEATURES = (
    Feature("steps_left", 30, 0, 1, "Until the episode ends (steps)"),
    Feature("step_seconds", 1, 0, 100, "The length of a step (s)"),
    Feature("bandwidth", 2e7, 0, 100, "Of each provider (Hz)"),
    Feature("drop_cost", 20, 0, 100, "Of a task that misses its deadline (money)"),
    Feature("mean_urgency", 1, 0, 100, "What a step costs the average user's task (money)"),
    Feature("decides_share", 1, 0, 1, "1 if that is among the scenario's `decisions`"),
    Feature("decides_power", 1, 0, 1, "1 if that is among the scenario's `decisions`"),
    Feature("decides_frequency", 1, 0, 1, "1 if that is among the scenario's `decisions`"),
)
USER_FEATURES = TASK_FEATURES + DEVICE_FEATURES + WORLD_FEATURES
PROVIDER_FEATURES = (
    Feature("valid", 1, 0, 1, "1 if the provider is open and in reach; if not, all the rest are 0"),
    Feature("speed", 5e10, 0, 100, "Its speed (cycles/s)"),
    Feature("senders", 5, 0, 100, "The users who sent to it in the last step"),
    Feature("parts", 5, 0, 100, "The parts of tasks that it held in the last step"),
    Feature("backlog", 2, 0, 100, "The work that it holds now, at its full speed (steps)"),
    Feature("window", 30, 0, 1, "For how long it can stay open (steps)"),
)
LINK_FEATURES = (
    *PROVIDER_FEATURES,
    Feature("is_target", 1, 0, 1, "1 if the first part in the radio's queue is for it"),
    Feature("rivals", 5, 0, 100, "The other users who shared its band in the last step"),
    Feature("efficiency", 5, 0, 10, "log₂(1 + SNR) in this step, at full power"),
    Feature("mean_efficiency", 5, 0, 10, "The same for the running mean of the SNR"),
    Feature("send_steps", 5, 0, 100, "The time to upload the whole task at the usual rate (steps)"),
    Feature("compute_steps", 5, 0, 100, "The time to compute it there, beside `parts` (steps)"),
)
FEATURES = USER_FEATURES + numbered(LINK_FEATURES, ACTIONS - 1)
