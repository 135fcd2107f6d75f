"""C-learning."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from stagewise.agents.base import Agent, Training
from stagewise.agents.classic.linear import (
    as_classification,
    has_signal,
    linear_policy,
    with_intercept,
)
from stagewise.agents.classic.regression import ArmModels, UsesRegressor
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.policies.kinds import ForestPolicy
from stagewise.agents.registry import register
from stagewise.core.options import Count, NonNegative, Positive
from stagewise.core.seeding import derive_seed
from stagewise.core.trees import export_trees


@register("c-learning")
@dataclass(frozen=True, kw_only=True)
class CLearning(UsesRegressor, Agent):
    """C-learning: classify patients by a doubly robust estimate of their treatment contrast.

    From the last stage backward, with C the AIPW contrast of the pseudo-outcome V, stage t
    minimises sum |C| 1[d_t(H_t) != sign C], then adds Q_t(H_t, d_t) - Q_t(H_t, A_t) to V.
    Source: Zhang and Zhang (2018), "C-learning: A New Classification Framework to Estimate Optimal
    Dynamic Treatment Regimes".
    """

    rule: Literal["linear", "tree"] = "linear"  # weighted logistic regression, or CART
    ridge: Positive = 20.0  # penalty of the linear rule
    depth: Count = 3  # of the tree rule
    regressor_ridge: NonNegative = 100.0

    def _fit(self, training: Training) -> FittedPolicy:
        from sklearn.linear_model import LogisticRegression
        from sklearn.tree import DecisionTreeRegressor

        trees: dict[str, Tensor] = {}
        rules, response = {}, np.zeros(len(training.data))
        for stage in training.stages_backward():
            response += training.rewards[stage].numpy()
            rows = training.mask[stage].numpy()
            x = with_intercept(training.features.at(stage)[rows])
            given, y = training.actions[stage].numpy()[rows], response[rows]
            q = ArmModels(self._regressor(self.seed), x[:, 1:], given, y, 2).held_out(self.seed)
            contrast = q[:, 1] - q[:, 0]
            inverse = (training.signs[stage] / training.propensities[stage]).numpy()[rows]
            gains = contrast + inverse * (y - q[np.arange(len(y)), given])
            if not has_signal(gains):
                continue
            if self.rule == "linear":
                model = LogisticRegression(C=0.5 / self.ridge, fit_intercept=False, max_iter=500)
                rules[stage] = model.fit(*as_classification(x, gains)).coef_[0]
                chosen = x @ rules[stage] > 0
            else:  # on labels of -1 and +1, squared error makes the same splits as Gini impurity
                seed = derive_seed(self.seed, "tree")
                tree = DecisionTreeRegressor(
                    max_depth=self.depth, min_samples_leaf=10, random_state=seed
                )
                chosen = tree.fit(x[:, 1:], np.sign(gains), np.abs(gains)).predict(x[:, 1:]) > 0
                trees |= prefixed(f"stage{stage}.arm1.", export_trees([tree], 1.0))
            response[rows] += contrast * (chosen - given)
        if self.rule == "tree":
            return training.policy(ForestPolicy, trees)
        return linear_policy(training, rules)
