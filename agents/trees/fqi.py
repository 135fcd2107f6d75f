"""Fitted-Q iteration."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.dosing.reach import SEARCHED_REACHES, Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.trees import decision_states, imitate
from stagewise.agents.history import past_matters
from stagewise.agents.policies.critic import PREFIX
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.observation import Observation
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_boosting, predict_trees
from stagewise.core.utilities.options import Count, Positive
from stagewise.core.utilities.rows import distinct
from stagewise.offline_data.nuisance.learners import coarsened

_LONG = 0.95  # the quantile of the episodes' lengths that counts as long
_MOST_ROUNDS = 15  # by default; each round also passes on the logged returns that it started from
# What keeps a tree from fitting noise, which the maximum would then pass back as value: its depth,
# the decisions in a leaf, a ridge on the leaves, and the share of inputs that a split may use.
_DEPTH, _LEAF, _L2, _FEATURES = 8, 40, 3.0, 0.7
_AVERAGED_SHARE = (
    3  # the policy's Q is the mean of the last third of the rounds, whose errors differ
)
# A covariate describes the treatments if they explain this share of its next value.
_MOST_MOVED, _MOVED_FROM = 6, 0.1
# With doses: the grid's size, the rows that a round may score, how near the peak counts as close
# (as a share of Q's range), and how much finer the trees are, since they must resolve the dose too.
_GRID, _MOST_SCORED, _CLOSE, _FINER = 15, 300_000, 0.1, 4


class PooledTreesPolicy(FittedPolicy):
    """One set of trees on the history, the stage and the treatment."""

    _kind = "pooled-trees"
    _splits = True

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        states = _states(features, observation.stage, self._config["width"])
        first, which = distinct(states)  # patients in the same state need to be scored only once
        states = states[first]
        scores = [
            predict_trees(self._tensors, "", torch.cat([states, arm.expand(len(states), -1)], 1))
            for arm in self._tensors["treatments"]
        ]
        return torch.stack(scores, dim=1)[which], memory


def _states(features: Tensor, stage: int, width: int) -> Tensor:
    """Histories padded to one width, then the stage."""
    padded = torch.nn.functional.pad(features.float(), (0, width - features.shape[1]))
    return torch.nn.functional.pad(padded, (0, 1), value=float(stage))


@register("fqi")
@dataclass(frozen=True, kw_only=True)
class FQI(Reaching):
    """Fitted-Q iteration: boosted trees on the decisions of all stages together.

    Each round minimises sum (r + max_a Q'(H', a) - Q(H, A))^2, Q' being the last round's fit. The
    stage is an input, and the maximum is over the allowed treatments, or a grid of doses. Source:
    Ernst, Geurts and Wehenkel (2005), "Tree-Based Batch Mode Reinforcement Learning".

    Attributes:
        rounds: the number of Bellman backups. By default it is the length of the longest episodes.
        trees: the number of boosted trees in each round's fit.
        leaves: the most leaves in a tree. By default it grows with the number of decisions.
        learning_rate: the shrinkage of each boosted tree.
        pseudo_outcome: `fitted` is the target above. `regret` adds the later rounds' residuals,
            which keeps a return that is not Markov in the last observation. `auto` takes `regret`
            unless the log shows that it is not needed.
    """

    rounds: Count | None = None
    trees: Count = 60
    leaves: Count | None = None
    learning_rate: Positive = 0.08
    pseudo_outcome: Literal["auto", "fitted", "regret"] = "auto"

    _tags = Agent._tags.but(doses=True)
    search_space = {
        "leaves": (4, 64, "log"),
        "learning_rate": (0.04, 0.4, "log"),
        "pseudo_outcome": ["auto", "auto", "fitted", "regret"],
        "trees": [30, 60],
    }
    dose_search_space = search_space | {"reach": SEARCHED_REACHES}

    def _pools_stages(self) -> bool:
        return True

    def _fit(self, training: Training) -> PooledTreesPolicy:
        mask, arms, width = training.mask, training.arms, training.features.width
        reached = range(int(training.data.lengths.max()))
        visits = torch.cat([_states(training.features.at(t)[mask[t]], t, width) for t in reached])
        first, which = (part.numpy() for part in distinct(visits))
        states, given = coarsened(visits.numpy()[first]), training.actions[mask].numpy()
        treatments = _describe_treatments(training)
        # Equal decisions are fitted as one, weighted by their number.
        pairs, pair, counts = np.unique(
            which * arms + given, return_inverse=True, return_counts=True
        )
        inputs = np.column_stack([states[pairs // arms], treatments[pairs % arms]])
        regret = self.pseudo_outcome == "regret" or (
            self.pseudo_outcome == "auto" and past_matters(training)
        )
        training.info["pseudo_outcome"] = "regret" if regret else "fitted"
        available, targets = training.available[mask].numpy(), training.returns[mask].numpy()
        rounds = self._rounds(training)
        averaged = max(1, rounds // _AVERAGED_SHARE)
        latest: list[Any] = []
        for remaining in reversed(range(rounds)):
            model = self._model(len(given), len(pairs), remaining)
            model.fit(inputs, np.bincount(pair, targets) / counts, sample_weight=counts)
            latest = [*latest, model][-averaged:]
            if remaining:
                q = _action_values(model, states, treatments)[which]
                best = np.where(available, q, -np.inf).max(axis=1)
                targets = _targets(training, best, q[np.arange(len(q)), given], regret)
        training.info |= {"leaves": model.max_leaf_nodes, "treatment inputs": treatments.shape[1]}
        return training.policy(
            PooledTreesPolicy,
            export_boosting(latest, inputs) | {"treatments": torch.from_numpy(treatments)},
            training.critic(),
            width=width,
        )

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        states, given = decision_states(training), training.actions[training.mask].numpy()
        inputs = coarsened(np.column_stack([states, given]))
        targets = training.returns[training.mask].numpy()
        several = training.info["feedback"] == "total" and training.data.horizon > 1
        regret = self.pseudo_outcome == "regret" or (self.pseudo_outcome == "auto" and several)
        training.info["pseudo_outcome"] = "regret" if regret else "fitted"
        for remaining in reversed(range(self._rounds(training))):
            model = self._model(_FINER * len(inputs), len(inputs), remaining)
            model.set_params(max_iter=2 * self.trees).fit(inputs, targets)
            if remaining:
                grid = _dose_grid(training.count, max(5, min(_GRID, _MOST_SCORED // len(states))))
                best = _action_values(model, states, grid).max(axis=1)
                targets = _targets(training, best, model.predict(inputs), regret)

        def rule(new: Any) -> Any:
            """Trees are flat near their peak, so it takes the mean of the doses that come close."""
            grid = _dose_grid(training.count, _GRID)
            q = _action_values(model, new, grid)
            near = np.exp(
                (q - q.max(axis=1, keepdims=True)) / (_CLOSE * np.ptp(q, axis=1).mean() + 1e-12)
            )
            return near @ grid / near.sum(axis=1, keepdims=True)

        training.info["leaves"] = model.max_leaf_nodes
        critic = training.critic(prefixed(PREFIX, export_boosting([model], inputs)))
        return imitate(training, rule, self.seed, critic)

    def _rounds(self, training: Training) -> int:
        long = int(np.quantile(training.data.lengths, _LONG, method="higher"))
        training.info["rounds"] = rounds = self.rounds or min(long, _MOST_ROUNDS)
        return rounds

    def _model(self, decisions: int, rows: int, number: int) -> Any:
        from sklearn.ensemble import HistGradientBoostingRegressor

        return HistGradientBoostingRegressor(
            max_iter=self.trees,
            learning_rate=self.learning_rate,
            max_leaf_nodes=max(2, self.leaves or int(np.clip(decisions**0.5 / 4, 6, 63))),
            max_depth=_DEPTH,
            min_samples_leaf=max(1, round(_LEAF * rows / decisions)),
            l2_regularization=_L2,
            max_features=_FEATURES,
            early_stopping=False,
            random_state=derive_seed(self.seed, "trees", number),
        )


def _describe_treatments(training: Training) -> Any:
    """`[arms, m]` inputs: an indicator for each, its number, and the covariates that it leads to.

    With indicators alone, trees could not see that doses are ordered or that arms share a drug.
    """
    arms, data = training.arms, training.data
    if arms == 2:
        return np.array([[0], [1]], np.float32)
    goes_on = data.mask[:, 1:]
    after, given = (
        data.covariates[:, 1:][goes_on].double().numpy(),
        data.actions[:, :-1][goes_on].numpy(),
    )
    columns = [np.eye(arms), np.arange(arms)]
    if len(np.unique(given)) == arms:
        means = np.stack([after[given == arm].mean(axis=0) for arm in range(arms)])
        moved = means[given].var(axis=0) / (after.var(axis=0) + 1e-30)
        chosen = [
            c
            for c in np.argsort(-moved.round(9), kind="stable")[:_MOST_MOVED]
            if moved[c] > _MOVED_FROM
        ]
        columns += [np.unique(means[:, c], return_inverse=True)[1] for c in chosen]  # as ranks
    return np.column_stack(columns).astype(np.float32)


def _dose_grid(count: int, points: int) -> Any:
    """Even levels of one dose, or `points` for each of several that fill their ranges evenly."""
    from scipy.stats import qmc

    if count == 1:
        return np.linspace(-1, 1, points)[:, None]
    return 2 * qmc.Halton(count, scramble=False).random(points * count) - 1


def _action_values(model: Any, states: Any, treatments: Any) -> Any:
    inputs = (np.column_stack([states, np.tile(arm, (len(states), 1))]) for arm in treatments)
    return np.stack([model.predict(rows) for rows in inputs], axis=1)


def _targets(training: Training, best: Any, logged: Any, regret: bool) -> Any:
    mask, later = training.mask.numpy(), np.zeros((training.data.horizon + 1, len(training.data)))
    later[:-1][mask] = best - logged if regret else best
    if regret:
        later[:-1] = training.carried(torch.from_numpy(later[:-1])).numpy()
    own = training.returns if regret else training.rewards
    return (own.numpy() + training.carry.numpy() * later[1:])[mask]
