"""The records of the resources game."""

from fusion_envs.core.records import record_type

QUEUED = record_type(
    user="i8 Whose task it is",
    step="i8 The step of the episode in which it arrived",
    provider="i8 The provider that got a share of it, or -1",
    urgency="f8 κ (money/s)",
    deadline="f8 After its arrival (s)",
    age="f8 Time since its arrival; once it has ended, its latency (s)",
    local_cycles="f8 What is left for the device's processor (cycles)",
    bits="f8 What is left for the device's radio (bit)",
    remote_cycles="f8 What is left for the provider (cycles)",
    energy="f8 What the device has spent on it (J)",
    returned="? Whether the provider's share went back to the device",
    dropped="? Whether it ended at its deadline, unfinished",
    served="? Whether any of it was meant for a provider when it arrived",
    host="i8 The provider that computes the remote part: `provider`, unless an extension says so",
    wait="f8 What must pass between the upload and that computing; 0 without an extension (s)",
    weight="f8 The remote part's claim on its host's speed; 1 without an extension",
    spared_cycles="f8 Remote cycles that an extension removed before the upload ended (cycles)",
)
"""A task between its arrival and its end. Such tasks are listed by age, the oldest first."""

QUEUES = record_type(
    speed="f8 Of its processor, at full frequency (cycles/s)",
    power="f8 What its processor draws at full frequency (W)",
    radio_power="f8 What its radio draws at full power (W)",
    cycles="f8 The work in the processor's queue (cycles)",
    processor_urgency="f8 The sum of κ over the tasks in that queue (money/s)",
    needed_speed="f8 The least speed that ends each of them by its deadline (cycles/s)",
    bits="f8 The work in the radio's queue (bit)",
    radio_urgency="f8 The sum of κ over the tasks in that queue (money/s)",
    needed_rate="f8 The least rate that uploads each of them by its deadline (bit/s)",
    target="i8 The action that leads to the provider of the radio's first part; 0 if it has none",
    remote_urgency="f8 The sum of κ over its tasks that have a part at a provider (money/s)",
    remote_seconds="f8 Until the last of those parts ends, if the providers stay as busy (s)",
    remote_need="f8 The most that any of them would take of the time until its deadline",
)
"""A device and its two queues, before the step's new task joins them."""

UPLINK = record_type(
    provider="i8 2i for ES i, 2k + 1 for swarm k; -1 if the action is local or closed",
    snr="f8 In this step, at full power; not in dB",
    mean_snr="f8 A running mean of that, over about four steps",
    rivals="i8 The other users who shared the provider's band in the last step",
)

HOST = record_type(
    seats="i8 0 if it is closed; otherwise they limit nothing",
    speed="f8 f (cycles/s)",
    cycle_cost="f8 Of its energy (money/cycle)",
    upkeep="f8 For a step in which it holds a part (money)",
    senders="i8 The users who sent to it in the last step",
    parts="i8 The parts that it held in the last step",
    cycles="f8 The work left in the parts that it holds now (cycles)",
    window="f8 For how long it can stay open: a swarm, until it must fly home (s)",
)
"""A provider, as the users of a step meet it."""

CHOICE = record_type(
    action="i8 0 is local, and 1 to 6 are the user's providers",
    share="f8 Of the new task, for that provider",
    power="f8 As a share of the radio's full power",
    frequency="f8 As a share of the processor's full speed",
)

USAGE = record_type(
    provider="i8 The provider that got a share of its new task, or -1",
    computed="f8 What its processor did (cycles)",
    sent="f8 What its radio did (bit)",
    target="i8 The provider to which its radio sent, or -1",
    energy="f8 Of its processor and its radio (J)",
    delay="f8 The time that its tasks spent in the step, summed over the tasks (s)",
    crowding="f8 The time that it took from others on a band or at a provider (s)",
    ended="i8 How many of its tasks ended",
    dropped="i8 How many of those were dropped",
    latency="f8 The sum of the latencies of those that ended (s)",
    cost="f8 Of its delay, its energy and its drops (money)",
    tasks="i8 How many of its tasks are left after the step",
    cycles="f8 What is then left in its processor's queue (cycles)",
    bits="f8 What is then left in its radio's queue (bit)",
    band="f8 On which its radio sent, or 0 (Hz)",
    sinr="f8 With which it sent, or 0; not in dB",
)
"""What a step brought one user."""

TRAFFIC = record_type(
    senders="i8 The users who sent to it",
    parts="i8 The parts that it held at any time",
    uploads="i8 The parts whose upload ended",
    computed="f8 What its processor did (cycles)",
    saving="f8 What that work would have cost the users on their devices, flat out (money)",
    cost="f8 Of its energy and its upkeep (money)",
)
"""What a step brought one provider."""
