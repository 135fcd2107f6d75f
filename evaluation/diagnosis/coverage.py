"""How well a log covers some choices: by the policy that made it, or as its rows tell."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given, pick
from stagewise.core.observation import Observation, one_hot
from stagewise.core.policy import as_probabilities, fitted_to, logged_observations
from stagewise.core.utilities.arrays import Array
from stagewise.envs import Simulator
from stagewise.evaluation.diagnosis.episodes import Stage, choices_of
from stagewise.offline_data import Dataset, make_behavior
from stagewise.offline_data.mixtures import behavior_parts

NEAR = 0.05  # of its range, within which a dose counts as the same
_LEAST_SHARE = 0.25  # of a choice's chance under random treatment, from which it counts as covered
_FAMILIAR = 0.99  # the share of the log's own decisions whose patients count as familiar
_TREES, _LEAF, _MOST_ROWS, _MOST_RESIDUALS = 30, 10, 10_000, 2000


def least_covered(simulator: Simulator) -> float:
    """The chance from which a choice counts as covered."""
    doses = simulator.doses
    return _LEAST_SHARE * ((2 * NEAR) ** doses.count if doses else 1 / simulator.arms)


class Behavior:
    """The log's own policy. A mixture's parts count by their shares."""

    def __init__(self, behavior: Any, simulator: Simulator) -> None:
        self._simulator = simulator
        self._parts = [
            (share, fitted_to(make_behavior(part, simulator), simulator, CPU))
            for share, part in behavior_parts(behavior, simulator)
        ]

    def chances(self, stages: list[Stage], asked: list[Tensor]) -> Tensor:
        """`[k, rows]` those of the running patients' treatments: `[k, n, ...]` by stage."""
        total = torch.zeros(())
        for share, policy in self._parts:
            choices = choices_of(policy, self._simulator, stages)
            by_stage = [
                torch.stack([self._chance(choice, stage, one)[stage.running] for one in treatments])
                for stage, choice, treatments in zip(stages, choices, asked, strict=True)
            ]
            total = total + share * torch.cat(by_stage, dim=1)
        return total

    def _chance(self, choice: Any, stage: Stage, given: Tensor) -> Tensor:
        if (doses := self._simulator.doses) is None:
            seen = _observed(self._simulator, stage)
            return pick(as_given(as_probabilities(choice, seen), seen.allowed), given)
        unit = doses.to_unit(given)
        if isinstance(choice, Tensor):
            return ((doses.to_unit(doses.clip(choice)) - unit).abs() <= 2 * NEAR).all(dim=1).float()
        low, high = unit - 2 * NEAR, unit + 2 * NEAR
        # What lies beyond the range is clipped to its end.
        below = choice.cdf(doses.from_unit(low.clamp(min=-1))).where(low > -1, 0)
        up_to = choice.cdf(doses.from_unit(high.clamp(max=1))).where(high < 1, 1)
        return (up_to - below).prod(dim=1)


class LoggedChoices:
    """The same, as a forest that is fitted to the log's decisions tells it."""

    def __init__(self, data: Dataset, simulator: Simulator) -> None:
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        self._simulator, self._doses, mask = simulator, simulator.doses, data.mask.T
        inputs = torch.stack([_inputs(seen) for seen in logged_observations(None, data)])[mask]
        given = data.actions.transpose(0, 1)[mask]
        kept = np.random.default_rng(0).permutation(len(given))[:_MOST_ROWS]
        inputs, given = inputs[kept], given[kept]
        options: dict[str, Any] = {
            "min_samples_leaf": _LEAF,
            "max_features": 0.5,
            "random_state": 0,
        }
        if self._doses is None:
            self._forest = RandomForestClassifier(_TREES, **options).fit(inputs, given)
            return
        unit = self._doses.to_unit(given).numpy()
        self._forest = RandomForestRegressor(_TREES, oob_score=len(unit) > _LEAF, **options)
        self._forest.fit(inputs, unit if self._doses.count > 1 else unit[:, 0])
        usual = getattr(self._forest, "oob_prediction_", unit.mean(axis=0))
        self._residuals = (unit - usual.reshape(-1, unit.shape[1]))[:_MOST_RESIDUALS]

    def chances(self, stages: list[Stage], asked: list[Tensor]) -> Tensor:
        """As `Behavior.chances`."""
        inputs = torch.cat([_inputs(_observed(self._simulator, s))[s.running] for s in stages])
        given = torch.cat([own[:, s.running] for s, own in zip(stages, asked, strict=True)], dim=1)
        if self._doses:
            return self._near(self._doses, self._forest.predict(inputs), given)
        chances = torch.zeros(len(inputs), self._simulator.arms)
        chances[:, self._forest.classes_] = torch.from_numpy(
            self._forest.predict_proba(inputs)
        ).float()
        return chances.gather(1, given.T).T

    def _near(self, doses: Doses, usual: Array, given: Tensor) -> Tensor:
        """The logged doses are taken to stray from the usual one alike for all patients."""
        from scipy.spatial import KDTree

        distances = doses.to_unit(given).numpy() - usual.reshape(-1, doses.count)
        tree = KDTree(self._residuals)
        counts = tree.query_ball_point(distances, 2 * NEAR, p=np.inf, return_length=True)
        return torch.from_numpy(counts / len(self._residuals)).float()


def is_familiar(data: Dataset, covariates: Tensor) -> Tensor:
    """`[rows]` whether each patient is as near the log's centre as nearly all of its own are.

    The distance is Mahalanobis's. A covariate that never varied in the log must not vary here.
    """
    logged = data.covariates[data.mask].double()
    spread, centre = torch.std_mean(logged, dim=0, correction=0)
    spread = spread.clamp(min=1e-9)
    standard = (logged - centre) / spread
    correlations = standard.T @ standard / len(logged) + 1e-3 * torch.eye(len(centre))
    precision = correlations.inverse()

    def distances(rows: Tensor) -> Array:
        own = (rows.double() - centre) / spread
        return ((own @ precision) * own).sum(dim=1).numpy()

    return torch.from_numpy(
        distances(covariates) <= 1.001 * np.quantile(distances(logged), _FAMILIAR)
    )


def require_same_problem(data: Any, simulator: Simulator) -> None:
    """Refuse a log whose covariates or treatments are not the problem's."""
    if not isinstance(data, Dataset):
        raise StagewiseError(f"data must be a Dataset, not {type(data).__name__}.")
    own = data.doses or f"{data.arms} arms"
    is_alike = data.doses.fits(simulator.doses) if data.doses else data.arms == simulator.arms
    if not is_alike or data.covariates.shape[2] != simulator.covariates:
        raise StagewiseError(
            f"The log has {data.covariates.shape[2]} covariates and {own}, but this problem has "
            f"{simulator.covariates} and {simulator.stepper.shape['action space']}."
        )


def _observed(simulator: Simulator, stage: Stage) -> Observation:
    return simulator.stepper.state(stage.number, stage.before.state).observation


def _inputs(seen: Observation) -> Tensor:
    """What the log's policy may have acted on."""
    last = seen.last_action if seen.doses else one_hot(seen.last_action, seen.arms)
    return torch.nn.functional.pad(
        torch.cat([seen.covariates, last], 1).float(), (0, 1), value=seen.stage
    )
