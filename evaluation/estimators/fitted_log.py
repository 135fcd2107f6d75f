"""A log with its fitted models, from which any policy's value can be estimated."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, logged_observations
from stagewise.core.seeding import assign_folds
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.estimators.normal_scores import NormalScores
from stagewise.evaluation.estimators.policy_memory import memories_of
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Features, Scaling
from stagewise.offline_data.nuisance.censoring import fit_retention, retention_of
from stagewise.offline_data.nuisance.crossfit import NEW, Rows
from stagewise.offline_data.nuisance.learners import Learner
from stagewise.offline_data.nuisance.log import Log
from stagewise.offline_data.nuisance.models import Outcomes

History = Literal["current", "full"]
V = TypeVar("V")
_MOST_KEPT = 2**26  # bytes of earlier policies' Q


class Memo:
    """What has been fitted to the latest logs. It goes by their contents, which may be edited."""

    def __init__(self) -> None:
        self._logs: list[tuple[Dataset, dict[int, dict[str, Any]]]] = []

    def of(self, data: Dataset, seed: int) -> dict[str, Any]:
        """The place for the models of one log and seed."""
        for known, models in self._logs:
            if known == data:
                return models.setdefault(seed, {})
        self._logs = [*self._logs[-1:], (data.replace(), {})]  # with and without propensities
        return self._logs[-1][1].setdefault(seed, {})


@dataclasses.dataclass
class FittedLog:
    """The arguments are those of `estimate_value`, and a `Memo`'s place for this log."""

    data: Dataset
    train: Dataset | None = None
    history: History | None = None
    outcome_model: Any = None
    propensity_model: Any = None
    folds: int = 5
    seed: int = 0
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)
    clusters: Rows | None = None  # [n] numbers from 0; a cluster's patients share a fold
    policy: Policy | None = None  # if only one is to be valued; the models then see its memory
    scores: NormalScores | None = None  # what the models see in place of the covariates

    def __post_init__(self) -> None:
        self._fitted_on = fitted_on = self._scored(self.train or self.data)
        scaling = Scaling.fit(fitted_on)
        units = np.arange(len(fitted_on)) if self.clusters is None else self.clusters
        folds = assign_folds(int(units.max()) + 1, self.folds, self.seed).numpy()[units]
        log = Log.of(fitted_on, Features(fitted_on, scaling), folds)
        self.window = {"current": 1, "full": self.data.horizon, None: log.reach}[self.history]
        self.retention = self.remembered(
            "retention", lambda: fit_retention(log, self.window, fitted_on.durations, self.seed)
        )
        self.log = self.source = log._replace(weights=self.retention.weights)
        if self.train is not None:
            scored = self._scored(self.data)
            log = Log.of(scored, Features(scored, scaling), np.full(len(scored), NEW))
            self.retention = retention_of(scored, self.seed)
            self.log = log._replace(weights=self.retention.weights)
            if not self.data.doses:  # what a few patients happened not to get was still open
                given = self.train._ever_given(pooled=False).numpy() & log.mask[..., None]
                free = True if self.data.allowed is None else self.data.allowed.numpy()
                self.log = self.log._replace(available=log.available | (given & free))
        self.estimated = self.data.propensities is None or self.propensity_model is not None
        # With stage rewards, what is still to come seldom depends on more than the present.
        markov = self.history is None and self.data.rewards is not None
        self.q_window = 1 if markov else min(self.window, self.data.horizon)
        self._learners: dict[int, Learner] = {}
        self.sees_all_memory = True
        if self.policy is not None:
            logs = [self.data] if self.train is None else [self.train, self.data]
            memories, whole = memories_of(self.policy, logs)
            self.sees_all_memory = whole or self.q_window == self.data.horizon
            self.log = self.log._replace(memory=memories[-1])
            self.source = self.source._replace(memory=memories[0]) if self.train else self.log

    def as_seen(self, covariates: Tensor) -> Tensor:
        """`[..., p]` covariates as the models take them, before they are standardised."""
        return covariates.double() if self.scores is None else self.scores.of(covariates)

    def _scored(self, data: Dataset) -> Dataset:
        if self.scores is None:
            return data
        return data.replace(covariates=self.scores.of(data.covariates))

    def remembered(self, name: str, fit: Callable[[], V]) -> V:
        """What `fit` gives, which must depend on the log alone."""
        if name not in self.memo:
            self.memo[name] = fit()
        return self.memo[name]

    @functools.cached_property
    def _pooled(self) -> Scaling:
        return Scaling.fit(self._fitted_on, pooled=True)

    def states(self, data: Dataset | None = None) -> Array:
        """`[n, T, d]` what a model of all stages sees of a log, by default `self.data`."""
        data, found = data or self.data, list[Array]()
        require_memory(
            24 * data.mask.numel() * self.q_window * self.log.current.shape[2], "This history"
        )
        for seen in logged_observations(None, data):
            found.append(self.next_states(seen, found[-1] if found else None))
        return np.stack(found, axis=1)

    def next_states(self, seen: Observation, before: Array | None) -> Array:
        """`[n, d]` the latest stages' features in common units, newest first, and the stage."""
        now = self._pooled.encode(
            seen.stage, self.as_seen(seen.covariates), seen.last_action, seen.doses or seen.arms
        ).numpy()
        kept = (self.q_window - 1) * now.shape[1]
        earlier = np.zeros((len(now), kept)) if before is None else before[:, :kept]
        return np.column_stack([now, earlier, np.full(len(now), seen.stage)])

    @functools.cached_property
    def treatment_chances(self) -> Array | None:
        """`[n, T, arms]`; None if only those of the logged treatments are known."""
        if self.estimated:
            models = (self._history, self.seed, self.propensity_model, self.source)
            return self.remembered("chances", lambda: self.log.estimated_chances(*models))
        return self.log.both_chances(self.chances) if self.data.arms == 2 else None

    def _history(self, log: Log, stage: int) -> Array:
        return log.history(stage, self.window)

    @functools.cached_property
    def chances(self) -> Array:
        """`[n, T]` of the logged treatments; 1 in padding."""
        if not self.estimated:
            assert self.data.propensities is not None
            return self.data.propensities.numpy()
        assert self.treatment_chances is not None
        return self.log.agreement(self.treatment_chances)

    def agreement(self, target: Array) -> Array:
        """`[n, T]` a policy's chance of each logged action; 1 in padding."""
        return self.log.agreement(target)

    def log_ratios(self, target: Array | None) -> Array:
        """`[n, T]` cumulative log weights of a policy; with None, of the logging policy itself."""
        with np.errstate(divide="ignore"):
            steps = np.log(self.log.weights)
            if target is not None:
                steps += np.log(self.agreement(target)) - np.log(self.chances)
        return steps.cumsum(axis=1)

    def q(self, target: Array, source_target: Array | None = None) -> Array:
        """`[n, T, arms]` cross-fitted Q of a policy, by backward regression.

        Each stage's learner is chosen for the first policy that is asked about, and kept.
        """
        source_target = target if source_target is None else source_target
        if self._learners:
            return self._fit_q(self.source, source_target, self.log, target)
        # Several estimators may ask about the same policy.
        parts = (target, source_target, self.log.doses, self.log.memory)
        key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
        if key not in (known := self.remembered("q", dict[bytes, Any])):
            if sum(q.nbytes for q, _ in known.values()) > _MOST_KEPT:
                known.clear()
            known[key] = (self._fit_q(self.source, source_target, self.log, target), self._learners)
        self._learners = dict(known[key][1])
        return known[key][0]

    @property
    def is_costly(self) -> bool:
        """Whether Q has been fitted with boosted trees at some stage."""
        return any(learner.costly for learner in self._learners.values())

    def refitted_q(self, rng: np.random.Generator, target: Array, source_target: Array) -> float:
        """The fitted-Q value of one bootstrap sample, without cross-fitting."""
        fitted, applied = (rng.integers(len(t), size=len(t)) for t in (source_target, target))
        applied = fitted if self.source is self.log else applied
        source = self.source.take(fitted)._replace(folds=np.full(len(fitted), NEW))
        log = source if self.source is self.log else self.log.take(applied)
        q = self._fit_q(source, source_target[fitted], log, target[applied])
        return float((q * target[applied])[:, 0].sum(axis=1).mean())

    def _fit_q(self, source: Log, source_target: Array, log: Log, target: Array) -> Array:
        values, later = np.zeros_like(target), np.zeros(len(source.mask))
        # Without durations, who is censored does not depend on the response, given the inputs.
        timed = (self.train or self.data).durations is not None
        for stage in reversed(range(values.shape[1])):
            response, present = source.rewards[:, stage] + later, source.mask[:, stage]
            later, rows = np.zeros_like(later), present & ~source.censored[:, stage]
            if not rows.any():
                continue
            x, arm_features = self._inputs(source, source_target, stage)
            model = Outcomes(
                x[rows],
                source.actions[rows, stage],
                response[rows],
                self.data.arms,
                source.folds[rows],
                arm_features=arm_features[rows],
                weights=source.weights[rows, stage] if timed else None,
                model=self._learners.get(stage, self.outcome_model),
                seed=self.seed,
            )
            self._learners.setdefault(stage, model.learner)
            fitted = model.predict(x[present], source.folds[present], arm_features[present])
            later[present] = (fitted * source_target[present, stage]).sum(axis=1)
            if log is not source:
                present, (x, arm_features) = log.mask[:, stage], self._inputs(log, target, stage)
                fitted = model.predict(x[present], log.folds[present], arm_features[present])
            values[present, stage] = fitted
        return values

    def _inputs(self, log: Log, target: Array, stage: int) -> tuple[Array, Array]:
        """Histories, and features of what the policy would do and of how often it was followed.

        With those, even a linear model can learn what following the policy is worth.
        """
        first = max(0, stage + 1 - self.q_window)
        followed = log.agreement(target)[:, first:stage].sum(axis=1, keepdims=True)
        arm_features = np.stack(np.broadcast_arrays(target[:, stage], followed), axis=2)
        return log.state(stage, self.q_window), arm_features
