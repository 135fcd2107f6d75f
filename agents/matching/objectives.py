"""The parts of the paper's objectives: weightings, surrogates and the number of matches."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from stagewise.agents.training import Training, inverse_product, unit_size
from stagewise.offline_data.nuisance.learners import ridge

Weighting = Literal["stage", "trajectory", "none"]
Surrogate = Literal["logistic", "cross-entropy"]


def stage_terms(training: Training, weighting: Weighting) -> Tensor:
    """`[T, n]`: what agreeing with the log at each stage is worth.

    The outcome is centred. That leaves the population maximiser alone and removes most of the
    variance; a negative term then asks the rule to disagree.
    """
    terms = training.centred(training.returns, training.decided)
    if weighting == "stage":
        terms = terms / training.propensities
    elif weighting == "trajectory":
        terms = terms * inverse_product(training.propensities)
    return unit_size(terms, training.decided)


def dose_terms(training: Any, weighting: Weighting) -> Tensor:
    """The same for doses: what being near the logged one is worth.

    What the history alone predicts of the outcome is taken out, which leaves the maximiser alone.
    """
    weights = training.inverse_densities if weighting == "stage" else training.mask.double()
    if weighting == "trajectory":
        weights = weights * inverse_product(training.propensities)
    terms = torch.zeros_like(training.returns)
    for stage in training.stages_backward():
        rows, x, _ = training.dosed(stage)
        y, own = training.returns[stage].numpy()[rows], weights[stage].numpy()[rows] + 1e-12
        terms[stage, rows] = torch.from_numpy((y - ridge(x, y, own)(x)) * own)
    return unit_size(terms, training.decided)


def patient_terms(training: Training, weighting: Weighting, centre: bool = True) -> Tensor:
    """`[n]`: the outcome less its mean or minimum, over the product of the propensities or not."""
    outcome = training.outcome if centre else training.outcome - training.outcome.min()
    weights = inverse_product(training.propensities) if weighting == "trajectory" else 1
    return unit_size(outcome * weights, training.mask[0])


def agreement(margins: Tensor, terms: Tensor, surrogate: Surrogate) -> Tensor:
    """Each `terms * 1[margins > 0]`, made smooth. `margins` is A f(H)."""
    if surrogate == "logistic":
        return terms * margins.sigmoid()
    # Bounded above only if a negative term flips the label instead of the loss.
    return terms.abs() * torch.nn.functional.logsigmoid(terms.sign() * margins)


def match_weight(matches: Tensor, phi: Tensor, width: float) -> Tensor:
    """sum_k phi(k) exp(-(matches - k)^2 / width): phi(matches) as the width goes to 0."""
    counts = torch.arange(phi.shape[-1], device=matches.device)
    return (phi * (-((matches[:, None] - counts) ** 2) / width).exp()).sum(dim=1)


def log_binomials(horizon: int, arms: int = 2) -> Tensor:
    """For k = 0..horizon, the log number of ways to match k stages: C(horizon, k) with 2 arms."""
    logs = [
        math.log(math.comb(horizon, k) * (arms - 1) ** (horizon - k)) for k in range(horizon + 1)
    ]
    return torch.tensor(logs, dtype=torch.float64)
