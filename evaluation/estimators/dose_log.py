"""A log of doses with its fitted models, as one dosing policy's estimators need it."""

import dataclasses
import functools

import numpy as np

from stagewise.core.distributions import density_on
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Dataset
from stagewise.offline_data.nuisance.dose_models import (
    DoseOutcomes,
    estimated_densities,
    log_kernel,
    logged_densities,
    stage_blocks,
)
from stagewise.offline_data.nuisance.log import Log

_BANDWIDTH = 0.2  # of the range, for a single patient; it shrinks as patients are added


@dataclasses.dataclass
class DoseLog(FittedLog):
    """Each decision is cast as one between two arms: the logged dose, 0, and the policy's, 1.

    The estimators then work as they do for arms, with `target` as the policy. Its chance of the
    logged dose is its density there if it has one, and otherwise a kernel's around its dose.
    """

    bandwidth: float | None = None  # the kernel's standard deviation, as a share of the range

    def __post_init__(self) -> None:
        super().__post_init__()
        assert self.data.doses
        if self.bandwidth is None:
            sizes = self.data.doses.count * float(self.data.lengths.double().mean())
            self.bandwidth = _BANDWIDTH * len(self.data) ** (-1 / (4 + sizes))
        self.smoothed = False  # whether any decision needed the kernel
        self.log, self._agreement = self._paired(self.log, self.data)
        self.source = self.log if self.train is None else self._paired(self.source, self.train)[0]
        self.target, self.source_target = (
            one.mask[..., None] * np.array([0.0, 1.0]) for one in (self.log, self.source)
        )

    def _paired(self, log: Log, data: Dataset) -> tuple[Log, Array]:
        """The log with the policy's doses after its own, and the policy's `[n, T]` densities."""
        assert self.policy and data.doses and self.bandwidth
        doses, noise = data.doses, Noise(derive_seed(self.seed, "doses"))
        wanted, densities = np.zeros_like(log.doses), np.zeros(log.mask.shape)
        for seen, choice in self.policy._replay(data):
            stage = seen.stage
            dose, valid = doses.draw(choice, noise, len(data))
            if not (valid | ~data.mask[:, stage]).all():
                raise doses.invalid()
            wanted[:, stage] = doses.to_unit(doses.clip(dose)).numpy()
            density = density_on(doses, choice, data.actions[:, stage], data.mask[:, stage]).numpy()
            lacks = np.isnan(density)
            kernel = log_kernel(log.doses[:, stage], wanted[:, stage], 2 * self.bandwidth)
            in_units = density * doses.volume / 2**doses.count
            densities[:, stage] = np.where(lacks, np.exp(kernel), in_units)
            self.smoothed |= bool(lacks[log.mask[:, stage]].any())
        both = log._replace(
            doses=np.concatenate([log.doses, wanted], axis=2),
            available=log.mask[..., None].repeat(2, axis=2),
        )
        return both, np.where(log.mask, densities, 1)

    @functools.cached_property
    def treatment_chances(self) -> None:
        return None

    @functools.cached_property
    def chances(self) -> Array:
        if not self.estimated:
            return logged_densities(self.data)
        log, source = (
            one._replace(doses=np.split(one.doses, 2, axis=2)[0]) for one in (self.log, self.source)
        )
        return self.remembered(
            "chances", lambda: estimated_densities(log, self._history, self.seed, source)
        )

    def agreement(self, target: Array) -> Array:
        return self._agreement

    def _fit_q(self, source: Log, source_target: Array, log: Log, target: Array) -> Array:
        values, later = np.zeros_like(target), np.zeros(len(source.mask))
        blocks = {stage: block[0] for block in stage_blocks(values.shape[1]) for stage in block}
        for stage in reversed(range(values.shape[1])):
            response, present = source.rewards[:, stage] + later, source.mask[:, stage]
            later, rows = np.zeros_like(later), present & ~source.censored[:, stage]
            if not rows.any():
                continue
            model = DoseOutcomes(
                source.state(stage, self.q_window)[rows],
                np.split(source.doses[rows, stage], 2, axis=1)[0],
                response[rows],
                source.folds[rows],
                weights=source.weights[rows, stage],
                model=self._learners.get(blocks[stage], self.outcome_model),
                seed=self.seed,
            )
            self._learners.setdefault(blocks[stage], model.learner)
            later[present] = (fitted := self._both(model, source, stage))[:, 1]
            values[log.mask[:, stage], stage] = (
                fitted if log is source else self._both(model, log, stage)
            )
        return values

    def _both(self, model: DoseOutcomes, log: Log, stage: int) -> Array:
        rows = log.mask[:, stage]
        x = log.state(stage, self.q_window)[rows]
        pair = np.split(log.doses[rows, stage], 2, axis=1)
        return np.stack([model.predict(x, doses, log.folds[rows]) for doses in pair], axis=1)
