"""The patients whom an agent treats after its fit: their budget, and what they lose."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from stagewise.core.adapters import as_policy
from stagewise.core.devices import CPU, in_float32
from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.nested import zipped
from stagewise.envs import Simulator
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.metered import Meter, MeteredVectorEnv
from stagewise.evaluation.benchmark.plan.problems import as_shown, simulator_of
from stagewise.evaluation.benchmark.records.plans import AgentPlan
from stagewise.evaluation.benchmark.run.scoring import require_fair
from stagewise.evaluation.diagnosis.episodes import Decisions, plain_blocks, recorded
from stagewise.evaluation.diagnosis.regrets import Regrets
from stagewise.offline_data import Dataset, collect

_MOST_LANES, _FEWEST_COHORTS = 64, 10  # unless the agent asks for a number of environments
_ROLLOUTS = 2  # from each decision, which is enough for a sum of many regrets


class Ledger(Meter):
    """Counts the patients, and keeps the true state at each of their decisions."""

    def __init__(self, simulator: Simulator, patients: int) -> None:
        super().__init__(patients * simulator.horizon)
        self._simulator, self.patient_budget, self.patients = simulator, patients, 0
        self._finished, self._unfinished_steps = 0, 0
        self._stepped: dict[int, list[Decisions]] = collections.defaultdict(list)
        self._logged: list[Decisions] = []

    def admit(self, patients: int) -> None:
        """Count them, unless that would pass the budget."""
        if self.patients + patients > self.patient_budget:
            raise StagewiseError(
                f"The agent has treated {self.patients:,} of its budget of {self.patient_budget:,} "
                f"new patients, and asked for {patients:,} more. See env.patients_left and "
                "env.can_step."
            )
        self.patients += patients

    def count(self, episodes: Episodes, step: Callable[[], None]) -> None:
        running, stages = episodes.running(), episodes.on_host("stage").copy()
        present = np.unique(stages[running]).tolist()
        rows = {t: torch.from_numpy(np.flatnonzero(running & (stages == t))) for t in present}
        states = {t: Episodes.state(episodes, t, rows[t]).tensors for t in present}
        self.admit(waiting(episodes))
        super().count(episodes, step)
        for stage, state in states.items():
            given = episodes.update.arrays["given"][rows[stage]]
            self._stepped[stage].append(Decisions(stage, state, given))
        ended = running & ~episodes.running()
        self._finished += int(ended.sum())
        self._unfinished_steps += int(running.sum() - (stages[ended] + 1).sum())

    def add_log(self, policy: Policy, patients: int, seed: int) -> None:
        """Treat a log's patients again. It has no true states, and may have been censored."""
        acting = fitted_to(policy, self._simulator, CPU)
        with borrowed_global_rng(derive_seed(seed, "global")):
            for stages in recorded(plain_blocks(self._simulator), acting, patients, seed):
                self._logged += [stage.decisions() for stage in stages]
                self.steps += sum(int(stage.running.sum()) for stage in stages)
        self._finished += patients

    @in_float32()
    def regret(self, is_exact: bool, of_final_policy: float, seed: int) -> float:
        """What each patient of the budget lost against the oracle, on average.

        Whatever of the budget went untreated counts as the final policy would have treated it.
        """
        regrets = Regrets(self._simulator, 0 if is_exact else _ROLLOUTS, 0, seed)
        stepped = [zipped(torch.cat, parts) for _, parts in sorted(self._stepped.items())]
        decisions = [*stepped, *self._logged]
        lost = float(regrets.of(decisions).mean.sum()) if decisions else 0.0
        used = self._finished + self._unfinished_steps / self._simulator.horizon
        return (lost + (self.patient_budget - used) * of_final_policy) / self.patient_budget


def waiting(episodes: Episodes) -> int:
    """How many patients the next step would treat for the first time."""
    return int(np.count_nonzero(episodes.running() & (episodes.on_host("stage") == 0)))


class NewPatients(MeteredVectorEnv):
    """The environment of an agent that has been fitted. It has the log's feedback.

    Its patients are of the kind that the policy is scored on.
    """

    _meter: Ledger

    def __init__(self, plan: AgentPlan, ledger: Ledger, environments: int | None) -> None:
        usual = min(max(ledger.patient_budget // _FEWEST_COHORTS, 1), _MOST_LANES)
        simulator, feedback = simulator_of(plan.cell.scored, plan.seed), plan.cell.feedback
        assert feedback != "online"
        lanes = min(environments or usual, ledger.patient_budget)
        super().__init__(lanes, simulator, plan.seed, ledger, feedback)
        self._plan = plan

    @property
    def patients_left(self) -> int:
        """How many more may be treated. A patient counts from their first treatment."""
        return self._meter.patient_budget - self._meter.patients

    @property
    def can_step(self) -> bool:
        """Whether the next step keeps within the budget."""
        if not self._episodes.running().any():
            return self.num_envs <= self.patients_left
        return waiting(self._episodes) <= self.patients_left

    def log(self, patients: int, behavior: Any, seed: int) -> Dataset:
        if behavior is None or isinstance(behavior, str):
            raise StagewiseError(
                "In a study, an agent collects with a policy of its own, and not with a named "
                "behavior, which may know the oracle."
            )
        plan, policy = self._plan, as_policy(behavior, stochastic=True)
        require_fair(plan.replace(ranked=True), policy)
        # Whatever seed the agent gives, these are neither its log's patients nor the test's.
        seed = derive_seed(seed, "new patients", plan.seed, self._meter.patients)
        self._meter.admit(patients)
        self._meter.add_log(policy, patients, seed)
        data = collect(simulator_of(plan.cell.scored, plan.seed), patients, policy, seed)
        return as_shown(data, plan.cell)  # in the log's own form, so that the two can be joined
