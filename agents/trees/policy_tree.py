"""A shallow tree at each stage, on doubly robust scores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.classic.linear import best_available
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.agents.trees.search import Node, grow
from stagewise.agents.trees.words import question
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.tensor_trees import find_leaves
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Count
from stagewise.core.utilities.text import printable
from stagewise.offline_data.nuisance.models import Outcomes

_PRICES = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)  # of a split, in standard errors of the scores' total
_LEAF_SHARE = 0.02  # of a stage's patients, the least in a leaf
_KEEPS_TO_LOG = "Where too few patients like this one got that treatment, give the usual one."


class Rule(NamedTuple):
    """A question with a rule for either answer, or a treatment if `yes` and `no` are None."""

    text: str
    yes: "Rule | None" = None
    no: "Rule | None" = None

    def lines(self) -> Iterator[str]:
        """As nested `if` and `else`."""
        if self.yes is None or self.no is None:
            yield self.text
            return
        for head, branch in ((f"if {self.text}:", self.yes), ("else:", self.no)):
            if branch.yes is None:
                yield f"{head} {branch.text}"
            else:
                yield head
                yield from (f"  {line}" for line in branch.lines())


class TreePolicy(FittedPolicy):
    """A tree for each stage. `print(policy)` gives it in words.

    Args:
        config, tensors, preparation: as in `FittedPolicy`.
    """

    _kind = "tree"

    def rules(self) -> list[Rule]:
        """Each stage's tree, in the data's own names and units."""
        return [self._rule(stage, 0) for stage in range(self.horizon)]

    def __str__(self) -> str:
        stages = (
            [f"Stage {t + 1}:", *(f"  {line}" for line in rule.lines())]
            for t, rule in enumerate(self.rules())
        )
        text = "\n".join(printable(line.replace("\n", " ")) for lines in stages for line in lines)
        return f"{text}\n{_KEEPS_TO_LOG}" if self._keeps_to_log else text

    def _rule(self, stage: int, node: int) -> Rule:
        below, above = self._tensors[f"{stage}.children"].view(-1, 2)[node].tolist()
        if below != node:
            question = self._config["questions"][stage][node]
            return Rule(question, self._rule(stage, above), self._rule(stage, below))
        if not self._config["decided"][stage]:
            return Rule("no decision is made")
        scores = self._tensors[f"{stage}.value"][node]
        ranked = [self.labels[arm] for arm in scores.argsort(descending=True, stable=True)]
        return Rule(f"give {ranked[0]}")

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        leaves = find_leaves(self._tensors, f"{observation.stage}.", features)[:, 0]
        return self._tensors[f"{observation.stage}.value"][leaves], memory


@register("policy-tree")
@dataclass(frozen=True, kw_only=True)
class PolicyTree(Agent):
    """Policy trees: a shallow, readable tree at each stage, on doubly robust scores.

    From the last stage backward, maximises sum G(d(H)) over trees d, with the cross-fitted scores
    G(a) = Q(H, a) + 1[A = a] (Y_t - Q(H, A)) / pi, then adds Q(H, d) - Q(H, A) to Y_t. The search
    is greedy with one split of look-ahead, and cross-validation prunes it. Sources: Zhou, Athey and
    Wager (2023), "Offline Multi-Action Policy Learning"; Tao, Wang and Almirall (2018).

    Attributes:
        depth: the greatest depth of a tree.
        min_patients: the fewest patients in a leaf.
        regressor: a scikit-learn model of Q. By default it is the built-in model that does best on
            held-out patients.
    """

    depth: Count = 4
    min_patients: Count = 10
    regressor: Any = None

    search_space = {"depth": (1, 5), "min_patients": (3, 50, "log")}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.regressor is not None and not hasattr(self.regressor, "fit"):
            raise StagewiseError(f"regressor must be a scikit-learn model, not {self.regressor!r}.")

    def _fit(self, training: Training) -> TreePolicy:
        horizon, response = training.data.horizon, np.zeros(len(training.data))
        trees = [Node(np.zeros(training.arms))] * horizon
        for stage in training.stages_backward():
            response = training.backup(stage, response)
            rows, x, given, available = training.decisions(stage)
            if not rows.any():
                continue
            y, folds, own = response[rows], training.folds[rows], np.arange(len(x))
            model = Outcomes(
                x, given, y, training.arms, folds, model=self.regressor, seed=self.seed
            )
            training.note("outcome models", stage, model.learner.name)
            q = model.predict(x, folds)
            scores = q.copy()
            scores[own, given] += (y - q[own, given]) / training.propensities[stage].numpy()[rows]
            scores -= (scores * available).sum(axis=1, keepdims=True) / available.sum(1)[:, None]
            # A treatment that a patient cannot have counts as that patient's average.
            scores = np.where(available, scores, 0) - 1e3 * ~available.any(axis=0)
            trees[stage] = self._tree(x, scores, available, folds)
            chosen = best_available(trees[stage].predict(x), available)
            response[rows] += q[own, chosen] - q[own, given]
        tensors, questions = dict[str, Tensor](), []
        for stage, tree in enumerate(trees):
            nodes = list(_nodes(tree))
            training.note("leaves", stage, sum(not node.below for node in nodes))
            tensors |= prefixed(f"{stage}.", _export(nodes, self.depth))
            questions.append(
                [question(training, stage, n.column, n.threshold) if n.below else "" for n in nodes]
            )
        decided = training.decided.any(dim=1).tolist()
        return training.policy(TreePolicy, tensors, questions=questions, decided=decided)

    def _tree(self, x: Array, scores: Array, available: Any, folds: Any) -> Node:
        fewest = max(self.min_patients, round(_LEAF_SHARE * len(x)))
        unit = float(np.sqrt((scores[available] ** 2).mean() * len(x))) + 1e-9
        totals = np.zeros(len(_PRICES))
        for fold in np.unique(folds) if len(x) >= 4 * fewest else ():
            out = folds == fold
            tree = grow(x[~out], scores[~out], self.depth, fewest)
            for index, price in enumerate(_PRICES):
                predicted = tree.pruned(price * unit).predict(x[out])
                totals[index] += scores[out][
                    np.arange(out.sum()), best_available(predicted, available[out])
                ].sum()
        dearest_of_the_best = len(totals) - 1 - int(totals[::-1].round(6).argmax())
        return grow(x, scores, self.depth, fewest).pruned(_PRICES[dearest_of_the_best] * unit)


def _nodes(tree: Node) -> Iterator[Node]:
    yield tree
    for child in (tree.below, tree.above):
        yield from _nodes(child) if child else ()


def _export(nodes: list[Node], depth: int) -> dict[str, Tensor]:
    number = {id(node): index for index, node in enumerate(nodes)}
    children = [number[id(child or node)] for node in nodes for child in (node.below, node.above)]
    return {
        "roots": torch.zeros(1, dtype=torch.long),
        "children": torch.tensor(children),
        "feature": torch.tensor([node.column for node in nodes]),
        "threshold": torch.tensor([node.threshold for node in nodes], dtype=torch.float32),
        "value": torch.from_numpy(np.stack([node.scores for node in nodes])),
        "levels": torch.zeros(depth + 1),
    }
