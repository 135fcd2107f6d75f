"""CQL, IQL and AWAC, fitted on a log and then trained further on new patients."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

from stagewise.agents.base import fitting
from stagewise.agents.checkpoints import OnCheckpoint
from stagewise.agents.deep.continuous import AWAC
from stagewise.agents.deep.fitting import NetworkAgent
from stagewise.agents.deep.iql import IQL
from stagewise.agents.deep.lesson import Lesson
from stagewise.agents.deep.offline import CQL
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.errors import StagewiseError
from stagewise.core.policy import Policy
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.options import Count, Positive, Probability, check
from stagewise.offline_data import Dataset, DoseNoise, EpsilonGreedy, collect
from stagewise.offline_data.mixtures import part_sizes

_SHARE, _DOSED_SHARE = 0.25, 0.1  # the default `round_share`
_EPSILON, _NOISE = 0.02, 1.0  # the default exploration with arms, and with doses
_TEXTBOOK_NOISE = 0.05  # of the range, where there is no clone to take a spread from
_LEAST_NOISE = 1e-4  # of the range, so that the new doses have a density


class _Progress(NamedTuple):
    first: Training  # of the log, in whose units all later patients are read
    data: Dataset  # every patient so far
    lesson: Lesson


@dataclass(frozen=True, kw_only=True)
class FineTuning(NetworkAgent):
    """An agent that takes turns at treating new patients and training on everyone so far.

    Its networks go on from where they were, with the loss and the settings of the offline fit.
    Only the defaults that fall as a log grows, such as the weight decay, go on falling.

    Attributes:
        rounds: the number of cohorts in which the new patients are treated.
        round_share: the gradient steps after each cohort, as a share of the offline fit's. By
            default it is 0.25, or 0.1 with doses, where more would overfit a small log.
        exploration: with arms, the chance of a random treatment, by default 0.02. With doses, the
            noise on each, as a share of the log's spread around its clone; by default 1.
    """

    rounds: Count = 10
    round_share: Positive | None = None
    exploration: Probability | None = None

    def _fit(self, training: Training) -> FittedPolicy:
        lesson = self._lesson(training)
        self._keep(_Progress(training, training.data, lesson))
        return lesson.policy

    def _keep(self, progress: _Progress) -> None:
        object.__setattr__(self, "_progress", progress)  # it is no option, and so no field

    def learn(
        self, env: Any, patients: int | None = None, on_checkpoint: OnCheckpoint | None = None
    ) -> FittedPolicy:
        """Go on from the latest `fit` or `learn`, on new patients.

        Args:
            env: a stagewise environment of the log's problem, or its `Simulator`.
            patients: how many to treat. By default it is a study's budget, or else as many as the
                log has.
            on_checkpoint: a function of the patients treated so far and the policy. It is called
                after each round.
        """
        progress: _Progress | None = getattr(self, "_progress", None)
        if progress is None:
            raise StagewiseError(f"{type(self).__name__}.learn goes on from a fit: call fit first.")
        first, data, lesson = progress
        usual = getattr(env, "patients_left", len(first.data))
        patients = check("patients", usual if patients is None else patients, Count)
        share = self.round_share or (_DOSED_SHARE if data.doses else _SHARE)
        steps = max(1, round(share * first.info["gradient steps"]))
        rounds, start = min(self.rounds, patients), len(data)
        for size in part_sizes([1 / rounds] * rounds, patients):
            seed = derive_seed(self.seed, "new patients", len(data))
            known = int(data.mask.sum())
            data = _joined(data, collect(env, size, self._exploring(lesson), seed))
            with fitting():
                training = type(first)(data, self, like=first)
                training.info = copy.deepcopy(first.info) | {
                    "new patients": len(data) - len(first.data),
                    "gradient steps in a round": steps,
                }
                plan = lesson.plan.after_growth(known, int(data.mask.sum()))._replace(steps=steps)
                lesson = self._lesson(training, lesson._replace(plan=plan))
            self._keep(_Progress(first, data, lesson))
            if on_checkpoint:
                on_checkpoint(len(data) - start, lesson.policy)
        return lesson.policy

    def _exploring(self, lesson: Lesson) -> Policy:
        if lesson.policy.doses is None:
            epsilon = _EPSILON if self.exploration is None else self.exploration
            return EpsilonGreedy(lesson.policy, epsilon)
        # A clone's spread is on the scale from -1 to 1, which is two ranges wide.
        spread = float(lesson.clone.spread.mean()) / 2 if lesson.clone else _TEXTBOOK_NOISE
        sd = spread * (_NOISE if self.exploration is None else self.exploration)
        return DoseNoise(lesson.policy, max(sd, _LEAST_NOISE))


def _joined(log: Dataset, new: Dataset) -> Dataset:
    """Both, with only what training reads and both have."""
    unread = dict.fromkeys(("propensities", "measures", "limit", "metadata", "ids"))
    if log.rewards is None or new.rewards is None:
        unread["rewards"] = None
    return Dataset.concat([log.replace(**unread), new.replace(**unread)])


@register("cql-finetuned")
@dataclass(frozen=True, kw_only=True)
class FineTunedCQL(FineTuning, CQL):
    """CQL on the log, and then on new patients too. It keeps its penalty. See `CQL`."""

    _tags = CQL._tags.but(fine_tunes=True)


@register("iql-finetuned")
@dataclass(frozen=True, kw_only=True)
class FineTunedIQL(FineTuning, IQL):
    """IQL on the log, and then on new patients too. See `IQL`."""

    _tags = IQL._tags.but(fine_tunes=True)


@register("awac-finetuned")
@dataclass(frozen=True, kw_only=True)
class FineTunedAWAC(FineTuning, AWAC):
    """AWAC on a log of doses, and then on new patients too. See `AWAC`."""

    _tags = AWAC._tags.but(fine_tunes=True)
