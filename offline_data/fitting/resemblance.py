"""How far a twin's patients are from real ones."""

import math

import numpy as np
import torch
from torch import Tensor

from stagewise.core.observation import one_hot
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.envs import Dynamics, Simulator
from stagewise.offline_data.collection import collect
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.courses import FEWEST
from stagewise.offline_data.nuisance import learners
from stagewise.offline_data.nuisance.crossfit import cross_fit, log_loss

_SIMULATED, _MOST_TOLD_APART, _MOST_STAGES, _FOLDS = 4000, 2000, 20, 4
_MOST_AUC, _MOST_GAP = 0.65, 0.05  # beyond which, by `_ERRORS` standard errors, there is a warning
_ERRORS = 2


class Resemblance:
    """A twin's log under `source`, beside the patients that it was `fitted` to and those `held`.

    Attributes:
        figures: the classifier's AUC, with and without the return, and the largest gap between the
            twin's and the whole log's share of a treatment, at a stage that 40 patients reached.
        faults: a sentence on each way in which it is clearly unlike the log.
    """

    def __init__(self, twin: Dynamics, fitted: Dataset, held: Dataset, seed: int) -> None:
        self.fitted, self.held, whole = fitted, held, Dataset.concat([fitted, held])
        self.simulated = collect(Simulator(twin), _SIMULATED, "source", derive_seed(seed, "twin"))
        real, own = shares(whole), shares(self.simulated)
        gaps, present = (real - own).abs().nan_to_num(), whole.mask.sum(dim=0)[:, None]
        self.figures = {
            "AUC": told_apart(held, self.simulated, seed),
            "AUC without the return": told_apart(held, self.simulated, seed, returns=False),
            "largest gap in shares": float(gaps[present[:, 0] >= FEWEST].max()),
        }
        self.faults = []
        excess = gaps - _ERRORS * 0.5 / present.sqrt()
        if excess.max() > _MOST_GAP:
            stage, arm = divmod(int(excess.argmax()), whole.arms)
            self.faults.append(
                f"At stage {stage + 1} it gives {whole.labels[arm]} to {own[stage, arm]:.0%} of "
                f"patients, and the log to {real[stage, arm]:.0%}."
            )
        # The error of an AUC by chance, when each class has so many patients.
        if self.figures["AUC"] - _ERRORS / math.sqrt(6 * len(held)) > _MOST_AUC:
            self.faults.append(
                "A classifier tells its patients from held-out ones with an AUC of {:.2f}, or "
                "{:.2f} without their returns.".format(*self.figures.values())
            )


def shares(data: Dataset) -> Tensor:
    """`[T, arms]` of those who reached each stage; NaN if nobody did."""
    given = one_hot(data.actions, data.arms) * data.mask[..., None]
    return given.sum(dim=0) / data.mask.sum(dim=0)[:, None]


def told_apart(real: Dataset, simulated: Dataset, seed: int, returns: bool = True) -> float:
    """The cross-validated AUC of boosted trees on whole episodes, with as many of each kind."""
    from sklearn.metrics import roc_auc_score

    count = min(len(real), len(simulated), _MOST_TOLD_APART)
    x = torch.cat([_episodes(log, returns)[:count] for log in (real, simulated)]).numpy()
    # Each fold has as many of both kinds, so that no model gains from their shares.
    y, folds = np.repeat([0, 1], count), np.tile(assign_folds(count, _FOLDS, seed), 2)
    model = cross_fit(learners.classifiers(2, seed=seed)[-1:], x, y, folds, log_loss)
    return float(roc_auc_score(y, model.predict(x, folds)[:, 1]))


def _episodes(data: Dataset, returns: bool) -> Tensor:
    """A row for each patient. A long episode is seen at evenly spaced stages."""
    stages = torch.linspace(0, data.horizon - 1, min(data.horizon, _MOST_STAGES)).round().long()
    given = data.actions.where(data.mask, -1)[..., None]
    course = torch.cat([data.covariates, given], dim=2)[:, stages].flatten(1).float()
    is_known = torch.ones(len(data)) if data.censored is None else ~data.censored
    ends = torch.stack([data.lengths, is_known, data.outcome * is_known * returns], dim=1).float()
    return torch.cat([course, ends], dim=1).double()
