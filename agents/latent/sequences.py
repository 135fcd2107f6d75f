"""A log as sequences, and the training of a model that predicts them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.policies.layers import Tensors
from stagewise.agents.steps import cosine, descend
from stagewise.agents.training import Training
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import Noise, assign_folds, derive_seed
from stagewise.offline_data.features import moments

_WINDOW = 25  # most stages that a gradient step follows a patient for
_CELLS = 2048  # patients times stages in a gradient step
_HELD_OUT, _MOST_HELD_OUT = 8, 2000  # one patient in so many, and at most so many
_CHECKS = 10  # times that the held-out loss is looked at


class Sequences(NamedTuple):
    """Every tensor is `[T, n, ...]`."""

    inputs: Tensor  # what a filter reads at each stage
    readings: Tensor  # the covariates, as the model predicts them
    actions: Tensor
    rewards: Tensor  # standardised; with `total` feedback, the whole outcome at every stage
    ended: Tensor  # 1 in the stage that ended an episode before the horizon
    at_risk: Tensor  # 1 where such an ending would have been seen
    mask: Tensor  # 1 in the stages that happened
    weights: Tensor  # `mask` times the censoring weight of the stage's outcome

    @classmethod
    def of(cls, training: Training, inputs: Tensor, readings: Tensor) -> Self:
        """Those of a log."""
        arrays, weights = training.data._arrays(), training.carry * training.mask
        at_risk = training.mask & ~arrays.cut.T
        at_risk[-1] = False
        rewards = training.returns
        if training.info["feedback"] == "stage":
            rewards = arrays.paid_rewards("stage").T
        mean, scale = moments(rewards[weights > 0])
        rest = ((rewards - mean) * scale, arrays.last.T & at_risk, at_risk, training.mask, weights)
        floats = [x.float().contiguous() for x in (inputs, readings, *rest)]
        return cls(floats[0], floats[1], training.actions, *floats[2:])

    @property
    def risk(self) -> Tensor:
        """About the share of stages that end an episode; never 0 or 1."""
        return (self.ended.sum() + 0.5) / (self.at_risk.sum() + 1)

    def part(self, stages: slice, patients: Tensor) -> Self:
        """Some stages of some patients."""
        return type(self)(*(values[stages].index_select(1, patients) for values in self))


def held_out_patients(patients: int, seed: int) -> Tensor:
    """`[n]` booleans: those whom a model is judged on, and not trained on."""
    share = max(_HELD_OUT, patients // _MOST_HELD_OUT)
    return assign_folds(patients, share, derive_seed(seed, "held out")) == share - 1


class Schedule(NamedTuple):
    """How a model is trained."""

    steps: int
    rate: float
    seed: int
    device: torch.device


def train(
    start: Tensors,
    loss: Callable[[Tensors, Sequences, Noise], Tensor],
    penalty: Callable[[Tensors], Tensor],
    sequences: Sequences,
    schedule: Schedule,
) -> tuple[Tensors, int]:
    """The parameters with the lowest held-out loss, and the gradient steps that led to them.

    `loss` is a sum over decisions, and `penalty` weighs against that sum over the whole log.
    """
    device, decisions = schedule.device, float(sequences.mask.sum())
    tensors = {name: value.float().contiguous().to(device) for name, value in start.items()}
    parameters = [value.requires_grad_() for value in tensors.values()]
    held, lengths = held_out_patients(sequences.mask.shape[1], schedule.seed), sequences.mask.sum(0)
    picks, noise = Noise(derive_seed(schedule.seed, "batches")), Noise(schedule.seed, device)
    window = min(_WINDOW, int(lengths.max()))
    # Each row is a patient, and the first stage of a window of their episode.
    windows = ((sequences.mask[::window] > 0) & ~held).T.nonzero() * torch.tensor([1, window])

    def placed(stages: slice, patients: Tensor) -> Sequences:
        return Sequences(*(values.to(device) for values in sequences.part(stages, patients)))

    def batch() -> Sequences:
        first = int(windows[int(picks.uniform(1) * len(windows)), 1])
        patients = windows[windows[:, 1] == first, 0]
        if len(patients) * window > _CELLS:
            patients = patients[(picks.uniform(_CELLS // window) * len(patients)).long()]
        return placed(slice(first, first + window), patients)

    def next_loss() -> Tensor:
        some = batch()
        return loss(tensors, some, noise) / some.mask.sum() + penalty(tensors) / decisions

    test, best = placed(slice(4 * window), held.nonzero()[:, 0]), (torch.inf, 0, start)
    for step, _ in descend(parameters, next_loss, cosine(schedule.rate, schedule.steps)):
        if (schedule.steps - step) % max(1, schedule.steps // _CHECKS) == 0:
            with torch.no_grad():
                found = float(loss(tensors, test, Noise(0, device))) if held.any() else -step
            if found < best[0]:
                best = (found, step, {k: v.detach().cpu().clone() for k, v in tensors.items()})
    if not best[1]:
        raise StagewiseError("Training diverged: lower learning_rate.")
    return best[2], best[1]
