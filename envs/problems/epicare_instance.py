"""The arrays of one EpiCare instance, and its exact action values."""

import math
from typing import NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.arrays import Array

DISEASES, TREATMENTS, SYMPTOMS, STAGES = 16, 16, 8, 8
STAKE = 64.0  # paid for a remission, and taken for an adverse event
SYMPTOM_COST = 0.5
SEVERE = 0.999  # a symptom above this is an adverse event
_NODES = 40  # of the Gauss-Hermite rule for a symptom's mean


class Instance(NamedTuple):
    """Diseases s, treatments a and symptoms j. Symptoms are normal on the logit scale."""

    start: Array  # [s]
    transition: Array  # [s, s'] how diseases drift
    modifier: Array  # [a, s'] how a treatment tilts the drift
    remission: Array  # [s, a] the chance of a cure
    cost: Array  # [a]
    effect: Array  # [a, j] a treatment's shift of the symptoms
    symptom_mean: Array  # [s, j]
    symptom_cov: Array  # [s, j, j]

    @property
    def drift(self) -> Array:
        """`[s, a, s']` the next disease of a patient who is not cured."""
        tilted = self.transition[:, None] * self.modifier
        return tilted / tilted.sum(axis=2, keepdims=True)

    @property
    def expected_symptoms(self) -> Array:
        """`[s, a]` the mean of the symptoms' sum."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        mean, spread = self._marginals()
        levels = 1 / (1 + np.exp(-mean[..., None] - spread[..., None] * nodes))
        return (levels @ weights).sum(axis=2) / weights.sum()

    @property
    def adverse(self) -> Array:
        """`[s, a]` the chance of an adverse event.

        It is the sum over the symptoms, which counts two severe ones twice. That is under 1% of an
        already small chance.
        """
        mean, spread = self._marginals()
        gaps = (math.log(SEVERE / (1 - SEVERE)) - mean) / spread
        return np.vectorize(math.erfc)(gaps / math.sqrt(2)).sum(axis=2) / 2

    @property
    def rough_reward(self) -> Array:
        """`[s, a]` the one-step reward by which the authors' policies rank treatments."""
        symptoms = SYMPTOM_COST * self.symptom_mean.sum(axis=1, keepdims=True)
        return STAKE * (self.remission - self.adverse) - self.cost - symptoms

    @property
    def smart(self) -> Array:
        """`[a]` the chances in the authors' trial: the best treatment is 8 times the worst's."""
        means = self.start @ self.rough_reward
        weights = 8 ** ((means - means.max()) / np.ptp(means))
        return weights / weights.sum()

    def solve(self, policy: Array | None = None) -> Array:
        """`[T, s, a]` action values with the disease in view: optimal, or under `policy`."""
        drift, adverse = self.drift, self.adverse
        harm = SYMPTOM_COST * self.expected_symptoms + STAKE * adverse
        q, values = np.empty((STAGES, DISEASES, TREATMENTS)), np.zeros(DISEASES)
        for stage in reversed(range(STAGES)):
            uncured = np.einsum("san,na->sa", drift, (1 - adverse) * values[:, None] - harm)
            q[stage] = STAKE * self.remission + (1 - self.remission) * uncured - self.cost
            values = q[stage].max(axis=1) if policy is None else (policy * q[stage]).sum(axis=1)
        return q

    def _marginals(self) -> tuple[Array, Array]:
        spread = np.sqrt(np.diagonal(self.symptom_cov, axis1=1, axis2=2))
        return self.symptom_mean[:, None] + self.effect, spread[:, None]


def draw_instance(seed: int) -> Instance:
    """The draws come in the order of the authors' code, so a seed gives their instance."""
    if seed >= 2**32:
        raise StagewiseError(f"An EpiCare instance seed must be below 2**32, not {seed}.")
    rng = np.random.RandomState(seed)
    means, covariances = zip(*(_draw_disease(rng) for _ in range(DISEASES)), strict=True)
    remission = _draw_cures(rng)
    costs, effects, modifiers = zip(*(_draw_treatment(rng) for _ in range(TREATMENTS)), strict=True)
    transition = _draw_drift(rng)
    if (transition < 0).any():
        raise StagewiseError(
            f"The EpiCare instance seed {seed} gives a disease whose chances of drifting add up to "
            "more than 1. Choose another seed."
        )
    arrays = (
        _start(transition),
        transition,
        modifiers,
        remission,
        costs,
        effects,
        means,
        covariances,
    )
    return Instance(*map(np.array, arrays))


def _draw_disease(rng: np.random.RandomState) -> tuple[Array, Array]:
    mean, spreads = rng.uniform(0, 2, SYMPTOMS), np.sort(rng.uniform(1, 2, SYMPTOMS))[::-1]
    rotation = np.linalg.qr(rng.standard_normal((SYMPTOMS, SYMPTOMS))).Q
    return mean, rotation * spreads**2 @ rotation.T


def _draw_cures(rng: np.random.RandomState) -> Array:
    chances = np.zeros((DISEASES, TREATMENTS))
    for treatment in range(TREATMENTS):
        rng.choice(DISEASES, 1, replace=False)  # the source draws this and does not use it
        disease = rng.randint(DISEASES)
        chances[disease, treatment] = rng.uniform(0.8, 1)
    for incurable in np.flatnonzero(~chances.any(axis=1)):
        treatment = rng.randint(TREATMENTS)
        chances[incurable, treatment] = rng.uniform(0.8, 1)
    return chances


def _draw_treatment(rng: np.random.RandomState) -> tuple[float, Array, Array]:
    cost, effect = rng.uniform(1, 4), np.zeros(SYMPTOMS)
    shifted = rng.choice(SYMPTOMS, rng.randint(1, SYMPTOMS), replace=False)
    effect[shifted] = rng.uniform(-2, 1, len(shifted))
    return cost, effect, rng.uniform(0.5, 1.5, DISEASES)


def _draw_drift(rng: np.random.RandomState) -> Array:
    moves = np.zeros((DISEASES, DISEASES))
    for first, second in np.ndindex(moves.shape):
        if first != second and rng.uniform() < 1 / DISEASES:
            moves[first, second], moves[second, first] = rng.uniform(0.01, 0.2, 2)
    return moves + np.diag(1 - moves.sum(axis=1))


def _start(transition: Array) -> Array:
    """Each connected group of diseases has its stationary distribution, weighted by its size.

    That is where a uniform start ends up.
    """
    for _ in range(24):
        transition = transition @ transition
        transition /= transition.sum(axis=1, keepdims=True)
    return transition.mean(axis=0)
