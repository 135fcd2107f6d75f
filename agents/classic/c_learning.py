"""C-learning."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.classic.linear import best_available, has_signal, linear_policy, softmax_rule
from stagewise.agents.classic.regression import UsesRegressor
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.policies.kinds import ForestPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_trees
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count, NonNegative, Positive
from stagewise.offline_data.nuisance.by_arm import ArmModels


@register("c-learning")
@dataclass(frozen=True, kw_only=True)
class CLearning(UsesRegressor, Agent):
    """C-learning: classify patients by a doubly robust estimate of their treatment contrast.

    From the last stage backward, with C the AIPW contrast of the pseudo-outcome V, stage t
    minimises sum |C| 1[d_t(H_t) != sign C], then adds Q_t(H_t, d_t) - Q_t(H_t, A_t) to V. With
    more arms, each is a class weighted by its gain over the patient's worst.
    Source: Zhang and Zhang (2018), "C-learning: A New Classification Framework to Estimate Optimal
    Dynamic Treatment Regimes".

    Attributes:
        rule: the classifier: `linear` for weighted logistic regression, or `tree` for a
            classification tree.
        ridge: the penalty on the linear rule's squared coefficients.
        depth: the depth of the tree rule.
    """

    rule: Literal["linear", "tree"] = "linear"
    ridge: Positive = 20.0
    depth: Count = 3
    regressor_ridge: NonNegative = 100.0

    search_space = {
        "ridge": (0.3, 300.0, "log"),
        "regressor_ridge": [0, 10, 100, 1000],
        "regressor": ["linear", "linear", "forest"],
        "rule": ["linear", "linear", "tree"],
    }

    def _switched_off(self) -> dict[str, str]:
        option = "depth" if self.rule == "linear" else "ridge"
        return super()._switched_off() | {option: f"it is not for rule={self.rule!r}"}

    def _fit(self, training: Training) -> FittedPolicy:
        trees: dict[str, Tensor] = {}
        rules, response = {}, np.zeros(len(training.data))
        for stage in training.stages_backward():
            response = training.backup(stage, response)
            rows, x, given, available = training.decisions(stage)
            if not rows.any():
                continue
            y, own = response[rows], np.arange(len(x))
            q = ArmModels(self._regressor(self.seed), x, given, y, training.arms).held_out(
                self.seed
            )
            scores = q.copy()
            scores[own, given] += (y - q[own, given]) / training.propensities[stage].numpy()[rows]
            # What each treatment gains over the patient's worst: with two arms, |C| or 0.
            gains = (scores - np.where(available, scores, np.inf).min(axis=1)[:, None]) * available
            if not has_signal(gains):
                continue
            if self.rule == "linear":
                x = np.column_stack([np.ones(len(x)), x])
                rules[stage] = softmax_rule(x, gains, available, 2 * self.ridge)
                preferences = x @ rules[stage]
            else:
                preferences, exported = self._tree(x, gains)
                for arm, tree in enumerate(exported):
                    trees |= prefixed(f"stage{stage}.arm{arm}.", tree)
            response[rows] += q[own, best_available(preferences, available)] - q[own, given]
        if self.rule == "tree":
            return training.policy(ForestPolicy, trees)
        return linear_policy(training, rules)

    def _tree(self, x: Array, gains: Array) -> tuple[Array, list[dict[str, Tensor]]]:
        """Squared error on the gains' shares makes the same splits as weighted Gini impurity."""
        from sklearn.tree import DecisionTreeRegressor

        seed, total = derive_seed(self.seed, "tree"), gains.sum(axis=1)
        tree = DecisionTreeRegressor(max_depth=self.depth, min_samples_leaf=10, random_state=seed)
        tree.fit(x, gains / np.maximum(total, 1e-30)[:, None], total)
        exported = export_trees(tree, x)
        by_arm = exported["value"].T.contiguous()
        return tree.predict(x), [exported | {"value": values} for values in by_arm]
