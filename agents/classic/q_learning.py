"""Q-learning by backward regression, with separate or shared rules."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from stagewise.agents.base import Agent
from stagewise.agents.classic.linear import linear_critic, linear_policy, with_intercept
from stagewise.agents.classic.regression import UsesRegressor
from stagewise.agents.classic.shrinkage import (
    MOST_UNSHRUNK,
    calibration,
    slope_penalty,
    some_end_before,
)
from stagewise.agents.dosing.quadratic import SEARCHED_CAUTIONS, QuadraticInDoses
from stagewise.agents.dosing.reach import SEARCHED_REACHES
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import PREFIX
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.policies.kinds import ForestPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.devices import require_memory
from stagewise.core.errors import NotApplicableError
from stagewise.core.utilities.options import Count, NonNegative
from stagewise.offline_data.nuisance.by_arm import ArmModels

PseudoOutcome = Literal["regret", "fitted"]


def backward_regressions(
    training: Training,
    regressor: object,
    pseudo_outcome: PseudoOutcome,
    seed: int,
    calibrate: bool = True,
) -> tuple[dict[int, ArmModels], float]:
    """Each stage's Q models, and the mean of the first stage's fitted maximum.

    A `regressor` of None is a ridge whose penalty each stage chooses.
    """
    from sklearn.linear_model import Ridge

    models, response = {}, np.zeros(len(training.data))
    for stage in training.stages_backward():
        response = training.backup(stage, response)
        rows, x, given, available = training.decisions(stage)
        if not rows.any():
            continue
        y, own = response[rows], regressor
        if own is None:
            own = Ridge(training.note("ridge", stage, slope_penalty(x, given, y, np.ones(len(y)))))
        models[stage] = q = ArmModels(own, x, given, y, training.arms)
        values = q.predict(x) if pseudo_outcome == "fitted" else q.held_out(seed)
        best = np.where(available, values, -np.inf).max(axis=1)
        if stage == 0 or pseudo_outcome == "fitted":
            response[rows] = best
            continue
        regrets = best - values[np.arange(len(x)), given]
        if calibrate and some_end_before(training, stage):
            share = calibration(q.held_out(seed, linear_too=True), given, available, y)
            regrets *= training.note("calibration", stage, share)
        response[rows] = y + regrets
    return models, float(response.mean())


@register("q-learning")
@dataclass(frozen=True, kw_only=True)
class QLearning(UsesRegressor, QuadraticInDoses):
    """Q-learning: regress the outcome on history and treatment, from the last stage backward.

    Stage t minimises sum (Y_t - Q_t(H_t, A_t))^2 and recommends argmax_a Q_t(H_t, a). The policy's
    `info["estimated_value"]` is the mean of max_a Q_1. Sources: Murphy (2005), "A Generalization
    Error for Q-Learning"; for the regret form, Murphy (2003), "Optimal Dynamic Treatment Regimes".
    With doses, Q is quadratic in them.

    Attributes:
        regressor_ridge: the linear regressor's penalty on its slopes. By default it is least
            squares with up to three arms, and with more each stage chooses by marginal likelihood.
        pseudo_outcome: what stage t + 1 passes back. `regret` is Y + max_a Q - Q(H, A), which keeps
            the earlier rewards that a short history cannot explain. `fitted` is max_a Q, as in R's
            DynTxRegime.
        calibrate: where episodes end early, shrink the regrets to the share of them that held-out
            patients confirm. Otherwise their noise makes going on look better than a cure.
    """

    regressor_ridge: NonNegative | None = None
    pseudo_outcome: PseudoOutcome = "regret"
    calibrate: bool = True

    search_space = {
        "regressor_ridge": [0, 1, 3, 10, 30, 100, 300, 1000],
        "regressor": ["linear", "linear", "linear", "forest"],
        "pseudo_outcome": ["regret", "regret", "fitted"],
        "history": ["current"] * 7 + ["full"],
        "calibrate": [True, False],
    }
    dose_search_space = {
        "regressor_ridge": search_space["regressor_ridge"],
        "reach": SEARCHED_REACHES,
        "caution": SEARCHED_CAUTIONS,
        "pseudo_outcome": search_space["pseudo_outcome"],
    }

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        if self.regressor != "linear":
            raise NotApplicableError(
                "With doses, Q-learning is linear in the history and quadratic in the dose. For a "
                "flexible Q, take fqi, or give the problem the setting doses=K."
            )
        return self._backward_quadratic(
            training, self.regressor_ridge or 0.0, self.pseudo_outcome == "regret"
        )

    def _fit(self, training: Training) -> FittedPolicy:
        chooses = (
            self.regressor == "linear"
            and self.regressor_ridge is None
            and training.arms > MOST_UNSHRUNK
        )
        regressor = None if chooses else self._regressor(self.seed)
        models, value = backward_regressions(
            training, regressor, self.pseudo_outcome, self.seed, self.calibrate
        )
        value = training.outcome_mean + value / (training.outcome_scale or 1)
        training.info["estimated_value"] = value
        forms = {t: form for t, q in models.items() if (form := q.linear_form()) is not None}
        if len(forms) == len(models):
            return linear_policy(training, forms, linear_critic(training, forms))
        tensors: dict[str, torch.Tensor] = {}
        for stage, q in models.items():
            trees, exact = q.tree_form(self.seed)
            training.info["rule"] = "the regressor's trees" if exact else "trees that imitate it"
            for arm, exported in enumerate(trees):
                name = f"stage{stage}.arm{arm}." if exact or arm else f"{PREFIX}stage{stage}."
                tensors |= prefixed(name, exported)
        return training.policy(ForestPolicy, tensors, training.critic(stages=models))


@register("shared-q")
@dataclass(frozen=True, kw_only=True)
class SharedQ(Agent):
    """Shared Q-learning: one linear contrast for all stages.

    With Q_t = H_t b_t + H_t c_A, it alternates between the pseudo-outcomes that c implies and the
    least squares fit of all stages stacked, until c settles. Source: Chakraborty, Ghosh, Moodie and
    Rush (2016), "Estimating Optimal Shared-Parameter Dynamic Regimens with Application to a
    Multistage Depression Clinical Trial".

    Attributes:
        pseudo_outcome: what a stage passes back to the one before: `regret` or `fitted`, as in
            `QLearning`.
        iterations: the most rounds of the alternation.
    """

    pseudo_outcome: PseudoOutcome = "regret"
    iterations: Count = 50

    search_space = {"pseudo_outcome": ["regret", "fitted"], "iterations": (5, 100, "log")}

    def _pools_stages(self) -> bool:
        return True

    def _fit(self, training: Training) -> FittedPolicy:
        width, arms, stages = 1 + training.features.width, training.arms, {}
        require_memory(24 * int(training.decided.sum()) * width * (arms - 1), "shared-q")
        gram = 1e-6 * np.eye(width * (arms - 1))
        for stage in training.stages_backward():
            rows, history, given, available = training.decisions(stage)
            x = np.pad(
                with_intercept(torch.from_numpy(history)),
                ((0, 0), (0, width - 1 - history.shape[1])),
            )
            treated = (np.eye(arms)[given][:, 1:, None] * x[:, None]).reshape(len(x), len(gram))
            inverse = np.linalg.pinv(x, rtol=1e-6)
            # Projecting out each stage's own b_t leaves a regression on c alone.
            free = treated - x @ (inverse @ treated)
            stages[stage] = (rows, x, given, available, inverse, free)
            gram += free.T @ free
        solver, contrast = np.linalg.pinv(gram, hermitian=True), np.zeros((width, arms))
        bases = {}  # by stage, b_t
        for _ in range(self.iterations):
            passed, moment = np.zeros(len(training.data)), np.zeros(len(gram))
            for stage, (rows, x, given, available, inverse, free) in stages.items():
                passed = training.backup(stage, passed)
                moment += passed[rows] @ free
                effects = x @ contrast
                main = passed[rows] - effects[np.arange(len(x)), given]
                bases[stage] = inverse @ main
                if self.pseudo_outcome == "fitted":
                    main = x @ bases[stage]
                passed[rows] = main + np.where(available, effects, -np.inf).max(axis=1)
            previous, contrast = (
                contrast,
                np.pad((solver @ moment).reshape(-1, width).T, ((0, 0), (1, 0))),
            )
            if np.abs(contrast - previous).max() < 1e-6:
                break
        decided = [stage for stage in bases if training.decided[stage].any()]
        critic = linear_critic(training, {t: bases[t][:, None] + contrast for t in decided})
        return linear_policy(
            training, dict.fromkeys(range(training.data.horizon), contrast), critic
        )
