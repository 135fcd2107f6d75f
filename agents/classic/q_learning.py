"""Q-learning by backward regression, with separate or shared rules."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch

from stagewise.agents.base import Agent, Training
from stagewise.agents.classic.linear import linear_policy, with_intercept
from stagewise.agents.classic.regression import ArmModels, UsesRegressor
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.policies.kinds import ForestPolicy
from stagewise.agents.registry import register
from stagewise.core.options import Count
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

PseudoOutcome = Literal["regret", "fitted"]


def backward_regressions(
    training: Training, regressor: object, pseudo_outcome: PseudoOutcome, seed: int
) -> tuple[dict[int, ArmModels], float]:
    """Each stage's Q models, and the mean of the first stage's fitted maximum."""
    models, response = {}, np.zeros(len(training.data))
    for stage in training.stages_backward():
        response += training.rewards[stage].numpy()
        rows = training.mask[stage].numpy()
        x, given = training.features.at(stage).numpy()[rows], training.actions[stage].numpy()[rows]
        models[stage] = ArmModels(regressor, x, given, response[rows], training.data.arms)
        if pseudo_outcome == "fitted":
            values = models[stage].predict(x)
            response[rows] = values.max(axis=1)
        else:
            values = models[stage].held_out(seed)
            response[rows] += values.max(axis=1) - values[np.arange(len(x)), given]
    return models, float(values.max(axis=1).mean())


@register("q-learning")
@dataclass(frozen=True, kw_only=True)
class QLearning(UsesRegressor, Agent):
    """Q-learning: regress the outcome on history and treatment, from the last stage backward.

    Stage t minimises sum (Y_t - Q_t(H_t, A_t))^2 and recommends argmax_a Q_t(H_t, a). The policy's
    `info["estimated_value"]` is the mean of max_a Q_1. Sources: Murphy (2005), "A Generalization
    Error for Q-Learning"; for the regret form, Murphy (2003), "Optimal Dynamic Treatment Regimes".
    """

    # What stage t + 1 passes back. "regret" is Y + max_a Q - Q(H, A), which keeps the earlier
    # rewards that a short history cannot explain. "fitted" is max_a Q, as in R's DynTxRegime.
    pseudo_outcome: PseudoOutcome = "regret"

    _binary: ClassVar[bool] = False

    def _fit(self, training: Training) -> FittedPolicy:
        regressor = self._regressor(self.seed)
        models, value = backward_regressions(training, regressor, self.pseudo_outcome, self.seed)
        value = training.outcome_mean + value / (training.outcome_scale or 1)
        training.info["estimated_value"] = value
        forms = {t: form for t, q in models.items() if (form := q.linear_form()) is not None}
        if len(forms) == len(models):
            if training.data.arms > 2:
                return linear_policy(training, forms, training.data.arms)
            return linear_policy(training, {t: form.diff(dim=1) for t, form in forms.items()})
        tensors: dict[str, torch.Tensor] = {}
        for stage, q in models.items():
            trees, exact = q.tree_form(self.seed)
            training.info["rule"] = "the regressor's trees" if exact else "trees that imitate it"
            for arm, exported in enumerate(trees):
                tensors |= prefixed(f"stage{stage}.arm{arm}.", exported)
        return training.policy(ForestPolicy, tensors)


@register("shared-q")
@dataclass(frozen=True, kw_only=True)
class SharedQ(Agent):
    """Shared Q-learning: one linear contrast for all stages.

    With Q_t = H_t b_t + A_t H_t c, it alternates between the pseudo-outcomes that c implies and the
    least squares fit of all stages stacked, until c settles. Source: Chakraborty, Ghosh, Moodie and
    Rush (2016), "Estimating Optimal Shared-Parameter Dynamic Regimens with Application to a
    Multistage Depression Clinical Trial".
    """

    pseudo_outcome: PseudoOutcome = "regret"  # as in QLearning
    iterations: Count = 50  # at most

    def _scaling(self, data: Dataset) -> Scaling:
        return Scaling.fit(data, pooled=True)

    def _fit(self, training: Training) -> FittedPolicy:
        stages, mask = training.stages_backward(), training.mask.numpy()
        x = with_intercept(training.features.stacked().double().flatten(0, 1))
        x = x.reshape(*mask.shape, -1) * mask[:, :, None]
        signs, inverses = training.signs.numpy(), np.linalg.pinv(x, rtol=1e-6)
        treated = x * signs[:, :, None]
        # Projecting out each stage's own b_t leaves a regression on c alone.
        free = (treated - x @ (inverses @ treated)).reshape(-1, x.shape[2])
        solver = np.linalg.pinv(free.T @ free + 1e-6 * np.eye(x.shape[2])) @ free.T
        contrast, responses = np.zeros(x.shape[2]), np.zeros(mask.shape)
        for _ in range(self.iterations):
            passed = np.zeros(mask.shape[1])
            for stage in stages:
                responses[stage] = passed + training.rewards[stage].numpy()
                effect = x[stage] @ contrast
                main = responses[stage] - signs[stage] * effect
                if self.pseudo_outcome == "fitted":
                    main = x[stage] @ (inverses[stage] @ main)
                passed = main + np.abs(effect)
            previous, contrast = contrast, solver @ responses.ravel()
            if np.abs(contrast - previous).max() < 1e-6:
                break
        rule = torch.from_numpy(contrast)
        return linear_policy(training, dict.fromkeys(range(training.data.horizon), rule))
