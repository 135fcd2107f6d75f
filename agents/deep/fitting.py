"""Fitting a deep agent: its plan, the choice of a discount, and its policy."""

from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import torch
from torch.nn import Module

from stagewise.agents.checkpoints import NOWHERE, Checkpoints
from stagewise.agents.deep.actors import Part, fit_actor
from stagewise.agents.deep.lesson import Lesson
from stagewise.agents.deep.network import Histories, export
from stagewise.agents.deep.settings import DeepAgent, Plan, ValueAgent
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import numbered
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.training import Training
from stagewise.agents.valuation import regime_outcomes
from stagewise.core.doses import needs_arms
from stagewise.core.seeding import assign_folds, derive_seed

_SHORT_SIGHTED = 0.1  # the discount that is tried against the usual one
_COMPARED_FROM = 4000  # patients, below which held-out ones cannot tell the two apart
_HELD_OUT = 4  # one patient in so many
_PILOT_STEPS = 400


@dataclass(frozen=True, kw_only=True)
class NetworkAgent(DeepAgent):
    """A deep agent that learns from transitions. It supplies only its training."""

    _kind: ClassVar[type[FittedPolicy]] = NetworkPolicy

    def _train(
        self,
        transitions: Transitions,
        sizes: Any,
        plan: Plan,
        checkpoints: Checkpoints,
        earlier: Lesson | None,
    ) -> Module:
        """With arms, the trained networks. `sizes` are the arguments of a `StageNetwork`."""
        raise NotImplementedError

    def _export(self, networks: Any) -> Tensors:
        """Those that the policy acts by, as tensors, which need neither d3rlpy nor pickle."""
        raise NotImplementedError

    def _critics(self, networks: Any) -> Iterable[Module]:
        """Its Q-functions for arms, unless those are what the policy acts by."""
        return ()

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        """With doses, d3rlpy's configuration of the algorithm, from the agent's `own` settings."""
        raise NotImplementedError

    def _mend(self, modules: Any) -> None:
        """Undo whatever d3rlpy's networks for doses have that the source's do not."""

    def _policy_config(self) -> dict[str, Any]:
        return {}

    def _fit(self, training: Training) -> FittedPolicy:
        return self._lesson(training).policy

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return self._fit(training)

    def _lesson(self, training: Training, earlier: Lesson | None = None) -> Lesson:
        """A fit from the start, or one that goes on from an `earlier` one, by its plan."""
        if training.data.doses and self.network == "by-stage":
            raise needs_arms("network='by-stage'", ", or use network='pooled'")
        plan = earlier.plan if earlier else self._plan(training)
        histories = Histories.of(training, self, plan, earlier.lstm if earlier else {})
        if isinstance(training, DoseTraining):
            lesson = fit_actor(self, training, histories, plan, earlier)
        else:
            if not earlier and self._may_choose_discount(training):
                plan = self._with_best_discount(training, histories, plan)
            lesson = self._fitted(training, histories, plan, earlier)
        if not earlier:
            self._record(training, plan)
        return lesson

    def _may_choose_discount(self, training: Training) -> bool:
        is_open = isinstance(self, ValueAgent) and self.gamma is None and not self.textbook
        return is_open and self.feedback == "stage" and len(training.data) >= _COMPARED_FROM

    def _fitted(
        self,
        training: Training,
        histories: Histories,
        plan: Plan,
        earlier: Lesson | None = None,
        among: Any = None,
    ) -> Lesson:
        stages, _, width = histories.inputs.shape
        sizes = (stages, width, plan.hidden, plan.layers, plan.network == "pooled", plan.length)
        kept = earlier.shaping if earlier else None
        transitions = Transitions(training, histories.inputs, training.actions, plan, kept, among)

        def policy(networks: Module) -> FittedPolicy:
            critics = numbered(export, self._critics(networks))
            critic = transitions.shaping.critic(training, plan, critics)
            return training.policy(
                self._kind,
                self._export(networks) | histories.tensors,
                critic if isinstance(self, ValueAgent) else None,
                **histories.config | self._policy_config(),
            )

        checkpoints = training.checkpoints.through(policy) if among is None else NOWHERE
        networks = self._train(transitions, sizes, plan, checkpoints, earlier)
        return Lesson(policy(networks), plan, networks, histories.tensors, transitions.shaping)

    def _with_best_discount(self, training: Training, histories: Histories, plan: Plan) -> Plan:
        """A short fit with each discount, valued on held-out patients.

        Where a treatment's effect is mostly immediate, a small discount removes much noise for
        little bias. Where it is not, the loss is large and easily seen.
        """
        held = assign_folds(len(training.data), _HELD_OUT, derive_seed(self.seed, "discount")) == 0
        test, values = training.data.subset(held), {}
        for gamma in (plan.gamma, _SHORT_SIGHTED):
            pilot = plan._replace(gamma=gamma, steps=min(plan.steps, _PILOT_STEPS))
            chosen = torch.zeros_like(training.actions)
            policy = self._fitted(training, histories, pilot, among=~held).policy
            chosen[:, held] = policy.recommend(test).T
            terms = regime_outcomes(training, chosen, np.zeros(len(held)), held.numpy())
            values[gamma] = float(terms.mean()) / (training.outcome_scale or 1)
        gain = values[_SHORT_SIGHTED] - values[plan.gamma]
        training.info["held-out gain of short sight"] = gain
        return plan._replace(gamma=_SHORT_SIGHTED) if gain > 0 else plan
