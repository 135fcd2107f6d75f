"""Logged episodes under another policy, with the luck that they had."""

from collections.abc import Callable

import torch
from torch import Tensor

from stagewise.agents.counterfactual.decisions import Decisions
from stagewise.agents.counterfactual.model import Model, inputs_of, logged_inputs
from stagewise.agents.counterfactual.policy import remembered, state_of
from stagewise.agents.dosing.clone import Clone
from stagewise.agents.ensembles import MEMBERS

# Doses from -1 to 1, from some states and the clone's doses in them.
Rule = Callable[[Tensor, Tensor], Tensor]
_PIECE = 8192  # rows that go through the networks at once


class Replay:
    """A model's predictions of the covariates, plus its residuals on the logged decisions.

    Under the logged doses, an episode's covariates come back as they were. So noise, and much of
    what is hidden in a patient, need no model. Rewards and costs take no residuals: they lead to
    nothing later, and a harm that the policy avoids would leave its residual behind.
    """

    def __init__(self, log: Decisions, model: Model, clone: Clone) -> None:
        self.log, self._model, self._clone, self._horizon = log, model, clone, clone.horizon
        pieces = logged_inputs(clone, log).expand(MEMBERS, -1, -1).split(_PIECE, dim=1)
        predicted = torch.cat([model.change(piece) for piece in pieces], dim=1)
        self._residuals = (log.changes - predicted) * log.goes_on[:, None]
        self._width = log.changes.shape[1]
        self._range = log.states[:, : self._width].aminmax(dim=0)

    def __call__(self, rule: Rule, rows: Tensor, stages: int) -> Tensor:
        """`[members, b, 2]` the reward and the cost to come from the decisions in `rows`.

        The rule acts for so many `stages`, or for as long as the patient was followed. The log's
        policy acts after that. Each payment counts by the chance that the episode has not ended.
        """
        log, model = self.log, self._model
        states, stage = log.states[rows].expand(MEMBERS, -1, -1), log.stage[rows, None]
        sums, alive = states.new_zeros(*states.shape[:2], 2), torch.ones_like(states[..., :1])
        followed = torch.ones_like(log.goes_on[rows, None])
        for _ in range(min(stages, self._horizon)):
            usual = self._clone(states)
            doses = rule(states, usual)
            x = inputs_of(self._clone, states, doses, usual)
            ending = model.ending(x)
            sums = sums + alive * followed * model.payment(x).lerp(model.last_payment, ending)
            alive = alive * (1 - followed * ending)

            stage = stage + followed
            changes = model.change(x) + self._residuals[:, rows]
            states = self._after(states, doses, changes, stage).where(followed, states)
            followed, rows = followed & log.goes_on[rows, None], rows + log.goes_on[rows]
        return sums + alive * (stage < self._horizon) * model.value(states)

    def episodes(self, rule: Rule) -> Tensor:
        """`[members, patients, 2]` the totals of whole episodes."""
        pieces = self.log.firsts.split(_PIECE)
        return torch.cat([self(rule, rows, self._horizon) for rows in pieces], dim=1)

    def _after(self, states: Tensor, doses: Tensor, changes: Tensor, stage: Tensor) -> Tensor:
        """The states at the next stage, with the covariates held within the log's range."""
        covariates, memory = states[..., : self._width], states[..., self._width : -1]
        memory = remembered(memory, covariates, self._clone.standard(doses))
        return state_of((covariates + changes).clamp(*self._range), memory, stage, self._horizon)
