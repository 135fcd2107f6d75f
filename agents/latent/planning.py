"""Planning over beliefs, by value iteration in a linear model of them.

Each decision has a belief's features z. The expected reward and the expected next z are linear in z
for each treatment, and so is each stage's value. That is enough for a Bellman backup, which needs
only means (Sutton, Szepesvari, Geramifard and Bowling 2008, "Dyna-Style Planning with Linear
Function Approximation and Prioritized Sweeping").
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.latent.policy import Beliefs, action_values
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.training import Training
from stagewise.core.masks import only_allowed, pick
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance.learners import marginal_ridge, ridge_blocks

_PENALTIES = np.logspace(-6, 3, 19)  # for each row; the marginal likelihood picks one
# Limits on a regression of totals: its columns or rows, whichever are fewer, and their product.
_MOST_TERMS, _MOST_CELLS = 1200, 10**8
_LEAST_ROWS = 1000  # of a stage's value function; it borrows from nearby stages to have them
_SWEEPS = 2  # over the groups of terms


class Decisions(NamedTuple):
    """A log's decisions, stage by stage, with a filter's beliefs at each."""

    beliefs: Beliefs
    stage: Tensor
    patient: Tensor
    given: Tensor
    ended: Tensor  # 0 or 1; at the horizon, where the log cannot say, the filter's chance


class Rewards(NamedTuple):
    """A model of the rewards, in standard deviations of the outcome."""

    terms: Tensors
    errors: Array  # each patient's squared error
    levels: Tensor  # [T] what a value from those terms lacks of Q


def fit_rewards(training: Training, decisions: Decisions, among: Tensor) -> Rewards:
    """The reward's terms, from the patients `among`.

    With only the total, the terms' sums over an episode explain it (return decomposition). Whether
    the episode ended is among the terms, so its length cannot confound them. The error counts
    what the filter fails to foresee of an ending, by what that ending pays.
    """
    (features, chances), stage, patient, given, ended = decisions
    width, arms, horizon = features.shape[1], training.arms, training.data.horizon
    chance, at_end = pick(chances, given), features * ended[:, None]
    # A total's mean is paid at the first stage, so that it adds nothing to any later one.
    further = torch.stack([ended * chance, stage == 0], dim=1)
    groups = {
        "common": _Terms(torch.cat([features, at_end, further], dim=1), 0 * given, 1),
        "ending by arm": _Terms(at_end, given, arms),
        "by arm": _Terms(features, given, arms),
        "by stage": _Terms(features, stage * arms + given, horizon * arms),
    }
    if training.info["feedback"] == "stage":
        paid = training.data._arrays().paid_rewards("stage").T[training.mask]
        weights, owner = training.carry[training.mask], patient
        designs = {name: terms.by_block() for name, terms in groups.items()}
    else:
        paid, weights = training.data.outcome, training.carry.prod(dim=0)
        owner = torch.arange(len(paid))
        designs = {name: terms.summed(patient, len(paid)) for name, terms in groups.items()}
    slopes = {name: np.zeros(own.blocks * own.values.shape[1]) for name, own in groups.items()}
    root, left = (weights * among[owner]).sqrt().numpy(), paid.numpy() * training.outcome_scale
    for name in [name for name in groups if designs[name]] * _SWEEPS:
        _refit(designs[name], slopes[name], left, root)

    found = {name: torch.from_numpy(values).float() for name, values in slopes.items()}
    common, ending, likely, at_first = found["common"].split([width, width, 1, 1])
    by_arm = found["by arm"].view(arms, width) + found["by stage"].view(horizon, arms, width)
    plan = {
        "plan.reward": (common + by_arm).mT.contiguous(),
        "plan.ending": (ending + found["ending by arm"].view(arms, width)).T.contiguous(),
        "plan.likely ending": likely,
    }
    pays = pick(features @ plan["plan.ending"], given) + likely * chance
    surprises = ((ended - chance) * pays).square() * training.carry[training.mask]
    errors = np.bincount(owner, left**2 * weights.numpy()) + np.bincount(patient, surprises)
    levels = at_first * (torch.arange(horizon) == 0)
    if training.info["feedback"] == "total":  # which holds the earlier rewards, as the log had them
        fitted = torch.zeros(training.mask.shape)
        rewards = (features * (common + by_arm)[stage, given]).sum(dim=1) + ended * pays
        fitted[training.mask] = rewards
        levels = at_first + training.means(fitted.cumsum(dim=0) - fitted)
    return Rewards(plan, errors.astype(float), levels)


class _Design(NamedTuple):
    """Some rows of a regression, and the only coefficients of their group that they involve."""

    rows: Any
    columns: slice
    inputs: Array


class _Terms(NamedTuple):
    """A group of terms: `values` `[m, d]`, with other coefficients in each of `blocks`."""

    values: Tensor
    block: Tensor  # [m] each decision's
    blocks: int

    def by_block(self) -> list[_Design]:
        """With a row for each decision."""
        rows, width = self.values.any(dim=1).nonzero()[:, 0], self.values.shape[1]
        blocks, order = self.block[rows].sort(stable=True)
        parts = rows[order].split(blocks.bincount(minlength=1).tolist())
        return [
            _Design(
                own.numpy(), slice(k * width, (k + 1) * width), self.values[own].double().numpy()
            )
            for k, own in enumerate(parts)
            if len(own)
        ]

    def summed(self, patient: Tensor, patients: int) -> list[_Design]:
        """With a row for each patient; nothing if that regression would be too large."""
        size = (patients, self.blocks * self.values.shape[1])
        if min(size) > _MOST_TERMS or size[0] * size[1] > _MOST_CELLS or not self.values.any():
            return []
        sums = torch.zeros(patients * self.blocks, self.values.shape[1], dtype=torch.float64)
        sums.index_add_(0, patient * self.blocks + self.block, self.values.double())
        return [_Design(slice(None), slice(None), sums.view(size).numpy())]


def _refit(designs: list[_Design], slopes: Array, left: Array, root: Array) -> None:
    """One step of backfitting, in place: a group's `slopes`, and the residuals that are `left`."""
    for rows, columns, x in designs:
        left[rows] += x @ slopes[columns]
    weighted = [
        (root[rows, None] * x, (root[rows] * left[rows])[:, None]) for rows, _, x in designs
    ]
    freedom = sum(int(np.count_nonzero(root[rows])) for rows, _, _ in designs)
    fits, _ = ridge_blocks(weighted, _PENALTIES, freedom)
    for (rows, columns, x), fit in zip(designs, fits, strict=True):
        slopes[columns] = fit[:, 0]
        left[rows] -= x @ slopes[columns]


def solve(training: Training, decisions: Decisions, rewards: Tensors) -> Tensors:
    """`rewards`, and for each stage the optimal value of going on, `[T, d, arms]`."""
    (features, chances), stage, horizon = decisions.beliefs, decisions.stage, training.data.horizon
    moves, available = _moves(training, decisions), training.available[training.mask]
    plan = rewards | {"plan.later": torch.zeros_like(rewards["plan.reward"])}
    starts = torch.searchsorted(stage, torch.arange(horizon + 1)).tolist()
    for later in reversed(range(1, horizon)):
        lacking = max(0, _LEAST_ROWS - starts[later + 1] + starts[later]) // 2
        rows = slice(max(0, starts[later] - lacking), starts[later + 1] + lacking)
        values = action_values(plan, Beliefs(features[rows], chances[rows]), later)
        best = only_allowed(values, available[rows]).amax(dim=1, keepdim=True)
        plan["plan.later"][later - 1] = (moves @ _regress(features[rows], best))[:, :, 0].T
    return plan


def _moves(training: Training, decisions: Decisions) -> Tensor:
    """`[arms, d, d]` the mean features at the next stage, given these and that there is one."""
    features, position = decisions.beliefs.features, torch.zeros(training.mask.shape).long()
    position[training.mask] = torch.arange(len(features))
    now, after = (rows[training.mask[1:]] for rows in (position[:-1], position[1:]))
    common = _regress(features[now], features[after])
    left, given = features[after] - features[now] @ common, decisions.given[now]
    own = (given == arm for arm in range(training.arms))
    return common + torch.stack([_regress(features[now[rows]], left[rows]) for rows in own])


def _regress(features: Tensor, targets: Tensor) -> Tensor:
    """`[d, k]` ridge coefficients. The first feature is 1, and is not shrunk."""
    if len(features) < 2:
        return torch.zeros(features.shape[1], targets.shape[1])
    x, y = features[:, 1:].double().numpy(), targets.double().numpy()
    slopes = marginal_ridge(x - x.mean(axis=0), y - y.mean(axis=0), _PENALTIES, len(x) - 1)
    return torch.from_numpy(np.vstack([y.mean(axis=0) - x.mean(axis=0) @ slopes, slopes])).float()
