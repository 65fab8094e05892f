"""The best W(π) of a slot."""

from dataclasses import dataclass

import numpy as np

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.seating import Seating, Variant, solve_with_tangents
from fusion_baselines.schedulers.swap import Swap
from fusion_envs import Schedule, Slot
from fusion_envs.model import checked_slot, slot_welfare


@dataclass(frozen=True)
class MilpScheduler:
    """Solves a slot to within a relative `gap`, or until `seconds` have passed."""

    seconds: float = 20.0
    gap: float = 1e-4
    stateless = True

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        solution = self.solve(slot)
        return Schedule(solution.answer, polls=1, converged=solution.proven)

    def solve(self, slot: Slot) -> Solution[np.ndarray]:
        """The best profile found, its W(π), and a bound on the W(π) of every profile."""
        slot = checked_slot(slot)
        tasks, options, providers = slot.tasks, slot.options, slot.providers
        program = Program()
        seating = Seating(program, tasks, options, existing(program, providers))

        def scored(profile: np.ndarray) -> tuple[np.ndarray, float]:
            return profile, slot_welfare(tasks, options, providers, profile)

        def read(values: np.ndarray) -> tuple[np.ndarray, float]:
            return scored(seating.profile(values))

        solution = solve_with_tangents(program, [seating], read, self.seconds, self.gap)
        if not solution.proven:  # Cut short, the solver may hold less than local search finds.
            profile, value = scored(Swap().schedule(slot, 0).choices)
            if value > solution.value:
                return solution._replace(answer=profile, value=value)
        return solution


def existing(program: Program, providers: np.ndarray) -> dict[int, list[Variant]]:
    """One variant for each provider that has seats, with a new binary that bears its upkeep."""
    return {
        int(p): [Variant(providers[p], program.binary(-providers["upkeep"][p]))]
        for p in np.flatnonzero(providers["seats"])
    }
