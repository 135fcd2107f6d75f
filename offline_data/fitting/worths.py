"""Fitting what the stages are worth: the effects, the prognosis, and the luck around them.

A patient's return is V* at the first stage, less the regrets, plus luck. So each phase is fitted
from the last backward, to the rewards to come with the later regrets added back, as in a structural
nested mean model.
"""

import numpy as np
import torch
from torch import Tensor

from stagewise.core.masks import only_allowed, pick, uniform_over
from stagewise.core.observation import one_hot
from stagewise.core.seeding import instance_stream
from stagewise.envs.twins.parts import Course, Formula, Worth
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.courses import Decisions
from stagewise.offline_data.fitting.formulas import (
    lines,
    quantiles_of,
    regression,
    standardised,
    with_slopes,
)
from stagewise.offline_data.nuisance.censoring import censoring_weights
from stagewise.offline_data.nuisance.learners import PENALTIES, marginal_ridge

_PLANTED = 4  # covariates that planted effects depend on
_FEWEST = 10  # rewards, for a phase to have a noise of its own


class Returns:
    """The returns of a log whose `courses` are fitted. Censored patients have no weight."""

    def __init__(
        self, data: Dataset, log: Decisions, phases: Tensor, courses: list[Course]
    ) -> None:
        self._mask, self._log, self._courses = data.mask, log, courses
        self._rows = [phases[log.stage] == phase for phase in range(len(courses))]
        self._by_stage, self._arms = data.rewards is not None, data.arms
        self._rewards = data._arrays().paid_rewards("stage" if self._by_stage else "total")
        self._rewards = self._rewards[data.mask].double()
        self._weights = censoring_weights(data)[:, -1][log.patient]
        self._known = self._weights > 0
        self.spread = float(data.outcome.std())
        self._lines = lines(log.before, range(2 * data.arms + 1, log.before.shape[1]))

    def _to_come(self, values: Tensor) -> Tensor:
        """Each row's sum over that patient's rows from it on."""
        padded = values.new_zeros(self._mask.shape).masked_scatter(self._mask, values)
        return padded.flip(1).cumsum(dim=1).flip(1)[self._mask]

    def _shortfalls(self, effects: list[Formula]) -> Tensor:
        """`[rows, arms]` the regrets, in as many of the last phases as have `effects`."""
        found = torch.zeros(self._log.allowed.shape, dtype=torch.float64)
        for rows, effect in zip(reversed(self._rows), reversed(effects), strict=False):
            own = effect(self._log.before[rows]).double()
            found[rows] = only_allowed(own, self._log.allowed[rows]).amax(1, keepdim=True) - own
        return found

    def size(self, effects: list[Formula]) -> float:
        """What random treatment loses along a logged episode, in standard deviations of returns."""
        lost = (self._shortfalls(effects) * uniform_over(self._log.allowed)).sum()
        return float(lost) / len(self._mask) / self.spread

    def _as_formula(self, slopes: Tensor) -> Formula:
        """From a level and slopes in the standardised covariates, `[1 + p, outputs]`."""
        return with_slopes(self._lines, self._log.before, slopes[1:], slopes[0])

    @property
    def _basis(self) -> Tensor:
        scores = standardised(self._lines.terms(self._log.before))[0]
        return torch.nn.functional.pad(scores, (1, 0), value=1.0)

    def _shrunk(self, x: Tensor, y: Tensor, rows: Tensor) -> Tensor:
        """Ridge slopes through the origin, of the `rows` whose outcome is known."""
        root = self._weights[rows].sqrt()[:, None]
        parts = ((x * root).numpy(), (y[:, None] * root).numpy())
        return torch.from_numpy(marginal_ridge(*parts, PENALTIES, int(rows.sum()))[:, 0])

    def _prognosis(self, y: Tensor, rows: Tensor) -> Formula:
        rows = rows & self._known if (rows & self._known).any() else self._known
        return regression(self._log.before[rows], y[rows], weights=self._weights[rows])

    def fitted_effects(self) -> list[Formula]:
        """Linear in the covariates, from the treatments' residuals: the R-learner."""
        log, effects, basis = self._log, list[Formula](), self._basis
        for rows, course in zip(reversed(self._rows), reversed(self._courses), strict=True):
            chances = only_allowed(course.behavior(log.before[rows]), log.allowed[rows]).softmax(1)
            centred = one_hot(log.action[rows], self._arms) - chances
            x = (basis[rows, :, None] * centred[:, None]).flatten(1)
            y = self._to_come(self._rewards + pick(self._shortfalls(effects), log.action))
            left = y[rows] - self._prognosis(y, rows)(log.before[rows])[:, 0]
            effects.insert(0, self._as_formula(self._shrunk(x, left, rows).view(-1, self._arms)))
        return effects

    def planted_effects(self, seed: int) -> list[Formula]:
        """The same at every stage, and linear in a few covariates that the seed picks."""
        rng, varying = instance_stream(seed, "planted"), self._basis.std(dim=0).nonzero()[:, 0]
        chosen = [0, *rng.permutation(varying.numpy())[:_PLANTED]]
        slopes = np.zeros((self._basis.shape[1], self._arms))
        slopes[chosen] = rng.normal(size=(len(chosen), self._arms))
        return [self._as_formula(torch.from_numpy(slopes))] * len(self._rows)

    def worths(
        self, effects: list[Formula], surprises: list[Tensor], hidden: float
    ) -> tuple[list[Worth], float]:
        """With the slope of a hidden trait, whose correlation with the unexplained is `hidden`."""
        log, regrets = self._log, pick(self._shortfalls(effects), self._log.action)
        best, fits = self._to_come(self._rewards + regrets), []
        values, luck = torch.zeros_like(best), torch.zeros_like(best)
        for rows, course, changes in zip(self._rows, self._courses, surprises, strict=True):
            value = self._prognosis(best, rows)
            values[rows] = value(log.before[rows])[:, 0].double()
            luck[rows], slopes, of_ending = self._luck(best - values, rows, course, changes)
            fits.append((value, slopes, of_ending))

        # What is left of each return, shared out among the stages as the rewards show it.
        left = self._to_come(self._rewards + regrets - luck) - values
        parts = left[log.stage == 0][log.patient] * log.is_last
        if self._by_stage:
            parts = left - left.roll(-1) * ~log.is_last
        # It is scaled to make up the returns' variance, but to no less than half its own spread.
        returns = self._to_come(self._rewards)[log.stage == 0]
        total, explained = (
            self._variance(one) for one in (returns, returns - left[log.stage == 0])
        )
        size = max(total - explained, self._variance(left[log.stage == 0]) / 4) ** 0.5
        weight = self._weights[log.stage == 0].sum()
        by_episode = float((self._weights * parts.square()).sum() / weight) ** 0.5
        parts = parts * size / (by_episode or 1) * (1 - hidden**2) ** 0.5
        worths = [
            Worth(effect, *fit, self._noise(parts, rows))
            for effect, fit, rows in zip(effects, fits, self._rows, strict=True)
        ]
        return worths, hidden * size * float(weight / self._weights.sum()) ** 0.5

    def _variance(self, by_patient: Tensor) -> float:
        return float(by_patient.cov(aweights=self._weights[self._log.stage == 0]))

    def _luck(
        self, left: Tensor, rows: Tensor, course: Course, changes: Tensor
    ) -> tuple[Tensor, Tensor, Formula]:
        """The part of `left` that the surprises explain, and its two models."""
        log, ending = self._log, torch.zeros(len(changes), 1)
        if course.ending is not None:
            surprise = log.is_last[rows].float() - course.ending.chance(log.given[rows])
            ending = surprise.where(log.stage[rows] < log.stage.max(), 0)[:, None]
        x = torch.cat([changes.double(), ending * self._basis[rows]], dim=1)
        # In the covariates' units, so that a surprise which is nearly always 0 gets no great slope.
        sizes = torch.cat([standardised(log.covariates)[2], torch.ones(self._basis.shape[1])])
        slopes = self._shrunk(x / sizes, left[rows], rows) / sizes
        of_changes, of_ending = slopes.tensor_split([changes.shape[1]])
        return x @ slopes, of_changes.float(), self._as_formula(of_ending[:, None])

    def _noise(self, parts: Tensor, rows: Tensor) -> Tensor:
        found = []
        for kind in (~self._log.is_last & self._known, self._log.is_last & self._known):
            own = parts[kind & rows if (kind & rows).sum() >= _FEWEST else kind]
            found.append(quantiles_of(own if len(own) else parts.new_zeros(1)))
        return torch.stack(found)
