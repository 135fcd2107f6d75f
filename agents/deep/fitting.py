"""Fitting a deep agent for arms: its plan, the choice of a discount, and its policy."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from stagewise.agents.checkpoints import NOWHERE, Checkpoints
from stagewise.agents.deep.network import Histories
from stagewise.agents.deep.settings import DeepAgent, Plan, ValueAgent
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.training import Training
from stagewise.agents.valuation import regime_outcomes
from stagewise.core.seeding import assign_folds, derive_seed

_SHORT_SIGHTED = 0.1  # the discount that is tried against the usual one
_COMPARED_FROM = 4000  # patients, below which held-out ones cannot tell the two apart
_HELD_OUT = 4  # one patient in so many
_PILOT_STEPS = 400


@dataclass(frozen=True, kw_only=True)
class ArmsNetwork(DeepAgent):
    """A deep agent that takes arms. It supplies only its training."""

    _kind: ClassVar[type[FittedPolicy]] = NetworkPolicy

    @abstractmethod
    def _train(
        self, transitions: Transitions, sizes: Any, arms: int, plan: Plan, checkpoints: Checkpoints
    ) -> Tensors:
        """The trained network's tensors. `sizes` are the arguments of a `StageNetwork`."""

    def _policy_config(self) -> dict[str, Any]:
        return {}

    def _fit(self, training: Training) -> FittedPolicy:
        plan = self._plan(training)
        histories = Histories.of(training, self, plan)
        is_open = isinstance(self, ValueAgent) and self.gamma is None and not self.textbook
        if is_open and self.feedback == "stage" and len(training.data) >= _COMPARED_FROM:
            plan = self._with_best_discount(training, histories, plan)
        policy = self._fitted(training, histories, plan)
        self._record(training, plan)
        return policy

    def _fitted(
        self, training: Training, histories: Histories, plan: Plan, among: Any = None
    ) -> FittedPolicy:
        stages, _, width = histories.inputs.shape
        sizes = (stages, width, plan.hidden, plan.layers, plan.network == "pooled", plan.length)
        transitions = Transitions(training, histories.inputs, training.actions, plan, among)

        def policy(network: Tensors) -> FittedPolicy:
            config = histories.config | self._policy_config()
            return training.policy(self._kind, network | histories.tensors, **config)

        checkpoints = training.checkpoints.through(policy) if among is None else NOWHERE
        return policy(self._train(transitions, sizes, training.arms, plan, checkpoints))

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
            chosen[:, held] = self._fitted(training, histories, pilot, ~held).recommend(test).T
            terms = regime_outcomes(training, chosen, np.zeros(len(held)), held.numpy())
            values[gamma] = float(terms.mean()) / (training.outcome_scale or 1)
        gain = values[_SHORT_SIGHTED] - values[plan.gamma]
        training.info["held-out gain of short sight"] = gain
        return plan._replace(gamma=_SHORT_SIGHTED) if gain > 0 else plan
