"""Messages that encourage walking: the mobile-health problem of Karine and others.

A message that suits the person's context brings many steps, but each one makes the next count for
less, and one for the wrong context drives the person away. So the problem tests when to keep quiet.

## Observation

The context is a fresh fair coin at each stage. It is read with normal noise, and the agent gets the
probability that it is 1. Habituation h and disengagement d start at 0.1, and either can be hidden.

## Actions

| action | h becomes | d becomes | reward, with the new h |
| --- | --- | --- | --- |
| no message | 0.9 h | d | 0.1 |
| a generic one | h + 0.05, at most 1 | 0.9 d | 0.1 + 50 (1 - h) |
| tailored to the true context | the same | 0.9 d | 0.1 + 200 (1 - h) |
| tailored to the other | the same | d + 0.4, at most 1 | 0.1 |

## Reward

The rewards above are steps walked.

## Endings

The person drops out when d reaches 1, which the measure `dropout` counts. Otherwise the episode has
`horizon` stages. In the source the first context is always 0; here it is drawn like the others.

## Logs

The behaviour `source` is a micro-randomised trial, of our own design. It sends no message with
probability 0.4, a generic one with 0.2, and otherwise a tailored one. That is for each context
about as often as the context is likely.

## Truth

The oracle plans by dynamic programming on a grid of 201 values of h by 201 of d. It sees both, but
not the true context. The grid costs it under 0.1% of its value, so it counts as a reference.
"""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from stagewise.core.devices import require_memory
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.options import Count, NonNegative, Options
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.records import Outcome

_FIRST, _KEPT = 0.1, 0.9  # of both habituation and disengagement
_HABITUATES, _DISENGAGES = 0.05, 0.4
_BASELINE, _GENERIC, _TAILORED = 0.1, 50.0, 200.0  # steps
_NONE, _FIRST_TAILORED = 0, 2  # treatments
_GRID = 201


@dataclass(frozen=True, kw_only=True)
class MessagesSettings(Options):
    """How well the context is read, and what agents cannot see.

    Attributes:
        horizon: the most stages.
        context_noise: the standard deviation of the context's reading, the source's sigma.
        hide_habituation: whether agents cannot see habituation. Their own messages tell it.
        hide_disengagement: the same for disengagement, which only the rewards tell.
    """

    horizon: Count = 50
    context_noise: NonNegative = 0.4
    hide_habituation: bool = False
    hide_disengagement: bool = False


class Messages(Dynamics):
    """The true context is drawn from its probability when it matters, which is the same in law."""

    covariate_names = ("context_probability", "habituation", "disengagement")
    treatment_names = ("no message", "generic", "tailored to context 0", "tailored to context 1")
    covariates, arms = len(covariate_names), len(treatment_names)
    declaration = Declaration(stationary=True, uses_best=False)

    def __init__(self, settings: MessagesSettings, seed: int) -> None:
        self.horizon, self._noise = settings.horizon, settings.context_noise
        hidden = (False, settings.hide_habituation, settings.hide_disengagement)
        self.unobserved_columns = [column for column, is_hidden in enumerate(hidden) if is_hidden]
        self.covariate_moments = torch.tensor([[0.5, 0.5, 0.3], [0.4, 0.25, 0.25]])
        self._values = _planned(self.horizon, self._noise)

    def initial(self, patients: int, noise: Noise) -> Tensor:
        chance = self._reading(patients, noise)
        return torch.stack([chance, *[torch.full_like(chance, _FIRST)] * 2], dim=1)

    def _reading(self, patients: int, noise: Noise) -> Tensor:
        """The probability of context 1, given a noisy reading of a new context."""
        context, error = (noise.uniform(patients) < 0.5).float(), noise.normal(patients)
        if not self._noise:
            return context
        return (((context - 0.5) / self._noise + error) / self._noise).sigmoid()

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        chance, habituation, disengagement = state.covariates.unbind(dim=1)
        context = (noise.uniform(len(state)) < chance).long()
        is_sent, is_right = action != _NONE, action == _FIRST_TAILORED + context
        is_wrong = (action >= _FIRST_TAILORED) & ~is_right
        habituation = _habituated(habituation).where(is_sent, _KEPT * habituation)
        soothed = (_KEPT * disengagement).where(is_sent, disengagement)
        disengagement = _disengaged(disengagement).where(is_wrong, soothed)
        steps = _TAILORED * is_right + _GENERIC * (action == 1)
        after = torch.stack([self._reading(len(state), noise), habituation, disengagement], dim=1)
        left = disengagement >= 1
        return Outcome(
            _BASELINE + steps * (1 - habituation), after, left, measures={"dropout": left}
        )

    def rule(self, state: Observation) -> Tensor:
        chance, habituation, disengagement = state.covariates.unbind(dim=1)
        later = self._values[state.stage + 1]
        none, generic, right, wrong = _worth(later, habituation, disengagement)
        tailored = [wrong + sure * (right - wrong) for sure in (1 - chance, chance)]
        return torch.stack([none, generic, *tailored], dim=1).argmax(dim=1)

    def source_behavior(self, state: Observation) -> Tensor:
        second = 0.05 + 0.9 * state.covariates[:, 0]
        none, generic = (torch.full_like(second, chance) for chance in (0.4, 0.2))
        return torch.stack([none, generic, 0.4 * (1 - second), 0.4 * second], dim=1)


def _habituated(habituation: Tensor) -> Tensor:
    return (habituation + _HABITUATES).clamp(max=1)


def _disengaged(disengagement: Tensor) -> Tensor:
    return (disengagement + _DISENGAGES).clamp(max=1)


def _worth(later: Tensor, habituation: Tensor, disengagement: Tensor) -> tuple[Tensor, ...]:
    """The value of no message, a generic one, a right one and a wrong one, less the baseline."""
    worn, driven = _habituated(habituation), _disengaged(disengagement)
    soothed = _between(later, worn, _KEPT * disengagement)
    return (
        _between(later, _KEPT * habituation, disengagement),
        _GENERIC * (1 - worn) + soothed,
        _TAILORED * (1 - worn) + soothed,
        _between(later, worn, driven).where(driven < 1, 0),
    )


def _between(table: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """A flattened grid's values, interpolated at points of the unit square."""
    across, along = first * (_GRID - 1), second * (_GRID - 1)
    row, column = (place.floor().clamp(0, _GRID - 2) for place in (across, along))
    corner = (row * _GRID + column).long()
    corners = [table.index_select(0, corner + step) for step in (0, 1, _GRID, _GRID + 1)]
    near, far = (corners[k].lerp(corners[k + 1], along - column) for k in (0, 2))
    return near.lerp(far, across - row)


@functools.lru_cache(maxsize=4)
def _planned(horizon: int, noise: float) -> Tensor:
    """`[T + 1, grid]` the best value of each h and d, before the context is read.

    A tailored message is best once the reading is far enough from 1/2. The chances of being that
    far on the right side and on the wrong one are normal tails, so no reading is sampled.
    """
    check_sizes(horizon=horizon)
    require_memory(4 * horizon * _GRID**2, "Planning for this horizon")
    grid, values = torch.linspace(0, 1, _GRID), torch.zeros(horizon + 1, _GRID**2)
    states, noise = torch.cartesian_prod(grid, grid).unbind(dim=1), max(noise, 1e-6)
    for stage in reversed(range(horizon)):
        none, generic, right, wrong = _worth(values[stage + 1], *states)
        safe = none.maximum(generic)
        needed = ((safe - wrong) / (right - wrong).clamp(min=1e-6)).clamp(0.5, 1)
        margin = noise * needed.logit()
        rightly, wrongly = (ndtr(side / noise - margin) for side in (0.5, -0.5))
        values[stage] = _BASELINE + safe + rightly * (right - safe) + wrongly * (wrong - safe)
    return values


PROBLEM = Problem(
    Messages,
    {"messages": Preset("Mobile health: when to send a message, and which", patients=500)},
    'Karine, Klasnja, Murphy and Marlin (2023), "Assessing the Impact of Context Inference Error '
    'and Partial Observability on RL Methods for Just-In-Time Adaptive Interventions"',
    MessagesSettings,
    fixed={"covariates": Messages.covariates},
)
