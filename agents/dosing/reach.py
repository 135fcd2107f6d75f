"""How far a dosing policy may move from the log's own rule, as held-out patients tell."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.dosing.clone import REACH, overreach
from stagewise.agents.dosing.moves import LoggedRule, MoveTraining
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.training import Training
from stagewise.agents.valuation import Figure
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Between, check
from stagewise.offline_data import Dataset
from stagewise.offline_data.nuisance.dose_models import block_rows, stage_blocks
from stagewise.offline_data.nuisance.learners import ridge

_REACHES = (0.1, 0.25, 0.5, 1.0, 2.0, REACH)  # that are tried, in the log's spread
# Standard errors by which a gain must be above 0. Each fold judges what the others learned, so the
# folds' errors agree, and noise spreads a gain by up to sqrt(2) of them.
_CAUTION = 1.5
_FOLDS, _FEWEST = 3, 15  # with fewer patients than that, no move can be judged
SEARCHED_REACHES = ["auto", "auto", 1.0, 3.0, "unlimited"]
Reach = Literal["auto", "unlimited"] | float
_Stated = Annotated[float, Between(0, REACH, f"auto, unlimited, or a number from 0 to {REACH:g}")]


@dataclass(frozen=True, kw_only=True)
class Reaching(Agent):
    """An agent that learns a move from a clone of the log's doses, unless the log is wide.

    Attributes:
        reach: with doses, how far the policy may be from a clone of the log, in standard deviations
            of the logged doses around that. With `auto`, held-out patients choose from 0 to 3, and
            a wide log leaves the whole range open. `unlimited` is the method with no clone. See
            docs/methods.md.
    """

    reach: Reach = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reach not in ("auto", "unlimited"):
            object.__setattr__(self, "reach", check("reach", self.reach, _Stated))

    def _idle(self, data: Dataset) -> dict[str, str]:
        return super()._idle(data) | ({} if data.doses else {"reach": "it is for doses"})

    def _near_the_log(self, training: Training) -> Training:
        if not isinstance(training, DoseTraining):
            return training
        training.info["reach"] = "unlimited"
        if self.reach == "unlimited":
            return training
        rule = LoggedRule.of(training)
        if self.reach == "auto" and rule.is_wide(training.mask):
            return training
        found = (
            self._chosen_reach(training, rule) if self.reach == "auto" else {"reach": self.reach}
        )
        moves = MoveTraining(training.data, self, rule, found["reach"])
        moves.info |= training.info | found
        return moves

    def _chosen_reach(self, training: DoseTraining, rule: LoggedRule) -> dict[str, Any]:
        """For `policy.info`: the reach with the surest gain, and the evidence."""
        trials = [_Trial(0.0, Figure(0.0, 0.0))]
        if len(training.data) >= _FEWEST:
            trials += _trials(training, rule, self._held_out_doses(training, rule))
        best = max(trials, key=lambda trial: trial.cautious_gain)
        tried = [trial.describe() for trial in trials[1:]]
        return best.describe() | {"cautious gain": best.cautious_gain, "reaches tried": tried}

    def _held_out_doses(self, training: DoseTraining, rule: LoggedRule) -> Tensor:
        """`[T, n, d]` each patient's doses at the furthest reach, by a fit to the other folds."""
        data, wanted = training.data.replace(limit=None), rule.band.usual.clone()
        assert data.doses
        fold = assign_folds(len(data), _FOLDS, derive_seed(self.seed, "reach"))
        for held in (fold == number for number in range(_FOLDS)):
            policy = self._fit_doses(MoveTraining(data.subset(~held), self, rule.among(~held)))
            doses = data.doses.to_unit(policy.recommend(data.subset(held)))
            wanted[:, held] = doses.nan_to_num().transpose(0, 1).float()
        return wanted


class _Trial(NamedTuple):
    reach: float
    gain: Figure  # over the clone

    @property
    def cautious_gain(self) -> float:
        return self.gain.mean - _CAUTION * self.gain.stderr

    def describe(self) -> dict[str, float]:
        return {"reach": self.reach, "gain": self.gain.mean, "gain stderr": self.gain.stderr}


def _trials(training: DoseTraining, rule: LoggedRule, wanted: Tensor) -> list[_Trial]:
    """The gain of the `wanted` doses at each reach that the log can tell about.

    The logged doses stray from the clone at random. A weight for each turns what that did to the
    return into the gain of the wanted dose, exactly if the return is quadratic in the dose.

    The decisions' gains are added up, which holds only while an episode under the policy could be
    one of the log's. Further out, moves that each do good may together overshoot.
    """
    (usual, spread), mask = rule.band, training.mask
    patients, patient = len(training.data), mask.nonzero()[:, 1].numpy()
    strays, distances = (
        ((own - usual) / spread)[mask].numpy() for own in (training.actions, wanted)
    )
    terms = _with_squares(strays)
    scores = (terms - terms.mean(axis=0)) @ np.linalg.pinv(np.cov(terms.T), hermitian=True)
    advantages = _advantages(training)[mask.numpy()] / (training.reward_scale or 1)
    trials = []
    for reach in _REACHES:
        moves = distances.clip(-reach, reach)
        if overreach(np.square(moves).sum() / patients, patients) > 1:
            break
        weights = (_with_squares(moves) * scores).sum(axis=1)
        gains = np.bincount(patient, weights * advantages, patients)
        trials.append(
            _Trial(reach, Figure(float(gains.mean()), float(gains.std() / patients**0.5)))
        )
    return trials


def _with_squares(distances: Array) -> Array:
    return np.column_stack([distances, np.square(distances)])


def _advantages(training: DoseTraining) -> Array:
    """`[T, n]` what was still to come at each decision, less what its history predicts of that."""
    found = training.returns.numpy().copy()
    for block in stage_blocks(int(training.data.lengths.max())):
        (patient, stage), x = block_rows(training.log, training._history, block)
        found[stage, patient] -= ridge(x, found[stage, patient], np.ones(len(x)))(x)
    return found
