"""The best schedule of a problem: the policy that reads no covariate, found in the true simulator.

Each span of stages has a chance for each treatment, or for each level of each dose. The natural
policy gradient raises those chances. Its advantages come from treating the same patients twice,
under two schedules that are drawn independently, so that a patient's own prognosis cancels.
"""

import functools
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.core.devices import one_thread
from stagewise.core.masks import as_given, sample
from stagewise.core.observation import Observation, one_hot
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise, borrowed_global_rng, derive_seed
from stagewise.envs import Simulator

_SPANS = 24  # the most spans into which an episode is cut
_LEVELS = 21  # of each dose
_ROUNDS, _PATIENTS = 16, 1024
_STEP = 3.0  # added to a logit, for an advantage of one standard deviation of the returns
_PRIOR = 20  # patients without any advantage, who steady that of a treatment that is seldom drawn
_PRICES = torch.cat([torch.zeros(1), torch.logspace(-2, 2, 81)])  # of a cost, in the same units


class Schedule(Policy):
    """`by_stage` is `[T, arms]` chances of the treatments, or `[T, d]` doses."""

    _trusted = True

    def __init__(self, by_stage: Tensor) -> None:
        self.by_stage = by_stage

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice = self.by_stage[observation.stage].expand(len(observation), -1)
        return as_given(choice, observation.allowed), None

    def to(self, device: torch.device) -> Self:
        return type(self)(self.by_stage.to(device))


class _Effects(NamedTuple):
    """What a round showed of the return, or of the cost."""

    mean: Tensor
    spread: Tensor
    advantages: Tensor  # [spans, choices at a stage, options of each]


@functools.lru_cache(maxsize=2)  # a run asks again for the figures on each kind of patient
def best_schedule(simulator: Simulator) -> Schedule:
    """The search is local, so a better schedule may exist. It keeps to the simulator's limit."""
    horizon, doses = simulator.horizon, simulator.doses
    spans = min(horizon, _SPANS)
    span_of = torch.arange(horizon) * spans // horizon
    logits = torch.zeros(spans, *((doses.count, _LEVELS) if doses else (1, simulator.arms)))
    with one_thread(), torch.no_grad(), borrowed_global_rng(0):
        for number in range(_ROUNDS):
            returns, costs = _tried(simulator, logits.softmax(dim=-1), span_of, number)
            logits = _improved(logits, returns, costs, simulator)
    chances = logits.softmax(dim=-1)[span_of]
    if doses:
        return Schedule(doses.from_unit(chances @ torch.linspace(-1, 1, _LEVELS)))
    return Schedule(chances[:, 0])


def _improved(logits: Tensor, returns: _Effects, costs: _Effects, simulator: Simulator) -> Tensor:
    """One step. Under a limit it charges the least price for which the step would keep that."""
    gains = _STEP * returns.advantages / returns.spread
    if simulator.limit is None:
        return logits + gains
    prices = _PRICES[:, None, None, None]
    charges = _STEP * costs.advantages / costs.spread
    steps = logits + (gains - prices * charges) / prices.clamp(min=1)
    moves = steps.softmax(dim=-1) - logits.softmax(dim=-1)
    expected = costs.mean + (moves * costs.advantages).sum(dim=(1, 2, 3))
    return steps[(expected - simulator.limit.bound).relu().argmin()]


def _tried(
    simulator: Simulator, chances: Tensor, span_of: Tensor, number: int
) -> tuple[_Effects, _Effects]:
    """The effects on the return and on the cost, from one round's patients."""
    seed, options = derive_seed(simulator.seed, "schedule", number), chances.shape[-1]
    rows = chances.expand(2, _PATIENTS, *chances.shape).reshape(-1, options)
    picks = sample(rows, Noise(derive_seed(seed, "picks")).uniform(len(rows)))
    drawn = one_hot(picks, options).reshape(2, _PATIENTS, *chances.shape)
    sums = torch.stack([_sums(simulator, own.argmax(dim=-1), span_of, seed) for own in drawn])

    def effects(totals: Tensor) -> _Effects:
        leads = totals - totals.flip(0)  # over the same patient's other schedule
        advantages = torch.einsum("tn,tnsco->sco", leads, drawn) / (drawn.sum(dim=(0, 1)) + _PRIOR)
        return _Effects(totals.mean(), leads.std().clamp(min=1e-12), advantages)

    return effects(sums[:, 0]), effects(sums[:, 1])


def _sums(simulator: Simulator, picks: Tensor, span_of: Tensor, seed: int) -> Tensor:
    """`[2, n]` each patient's return and cost, under their own `[n, spans, choices]` picks."""
    noise, doses = Noise(seed), simulator.doses
    state, sums = simulator.reset(_PATIENTS, noise), torch.zeros(2, _PATIENTS)
    running = torch.ones(_PATIENTS, dtype=torch.bool)
    for span in span_of:
        own = picks[:, span]
        actions = doses.from_unit(2 * own / (_LEVELS - 1) - 1) if doses else own[:, 0]
        step = simulator.stepper.step(state, actions, noise)
        sums += torch.stack([step.reward, step.cost(simulator.limit)]).where(running, 0)
        state, running = step.state, running if step.left is None else running & ~step.left
    return sums
