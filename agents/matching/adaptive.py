"""Stage-Weighted Learning with a rule that adapts its form, and weights for each patient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.checkpoints import NOWHERE, Checkpoints
from stagewise.agents.history import prognosis
from stagewise.agents.matching.margins import Margins
from stagewise.agents.matching.two_part import (
    Descent,
    Penalties,
    as_layers,
    average,
    evaluate,
    minimise,
)
from stagewise.agents.policies.kinds import NetworkPolicy
from stagewise.agents.policies.layers import Tensors, forward
from stagewise.agents.registry import register
from stagewise.agents.training import Training, unit_size
from stagewise.core.masks import only_allowed
from stagewise.core.policy import Histories, logged_observations
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.core.utilities.options import Count, Positive
from stagewise.offline_data.nuisance.learners import ridge

# The penalties that are tried: which parts are light differs, and no part is ever left out.
_GRID = (
    Penalties(100, 10, 100, 100),
    Penalties(3, 30, 1, 30),
    Penalties(3, 3, 3, 0.5),
)
_ATTENTION_RIDGE = 10.0  # times those penalties, since a squared error has no bound
_FOLDS = 3
_EVEN = 1.0  # what each stage's attention has on top of its spread, in units of the mean spread


class AttentivePolicy(NetworkPolicy):
    """A rule, and the attention network that says how much each decision matters.

    Args:
        config, tensors, preparation: as in `FittedPolicy`.
    """

    _kind = "attentive"

    def patient_weights(self, data: Histories) -> Tensor:
        """`[n, T]` each patient's own stage weights, the w_t(H_t) of the objective; 0 in padding.

        A weight rises with the spread of the treatments' effects, as the attention network predicts
        them from the history. It uses nothing from later on, so a patient's weights add up to 1
        only on average, over the training log. Those for whom treatment matters more have more.

        Args:
            data: the log, with n patients and T stages.
        """
        stages, width = data.covariates.shape[1:]
        self.check_fits(max(self.horizon, stages), width, data.arms)
        memory, spreads = None, []
        for seen in logged_observations(self, data):
            features, memory = self._features(seen, memory)
            effects = forward(self._tensors, features, seen.stage, "attention.")
            spreads.append(_spread(effects, seen.allowed))
        attention = torch.stack(spreads, dim=1).double() + self._config["floor"]
        return attention * data.mask / self._config["total"]


def _spread(effects: Tensor, allowed: Tensor | None) -> Tensor:
    """The best allowed treatment's effect less the worst's, along the last axis."""
    return only_allowed(effects, allowed).amax(-1) + only_allowed(-effects, allowed).amax(-1)


@register("swl-adaptive")
@dataclass(frozen=True, kw_only=True)
class AdaptiveSWL(Bootstrapping):
    """SWL whose rule is partly shared and partly a network, with stage weights for each patient.

    Maximises E[R sum_t w_t(H_t) psi(A_t f_t(H_t)) / pi_t], as SWL does. Here f_t = g + g_t, and
    each of those is linear plus a small network; held-out patients choose the four penalties. R is
    less what the history predicts of it. The attention w_t(H_t) is the spread of the effects e_t in
    the regression R = sum_t e_t(H_t, A_t), whose network has the same form as the rule. See
    `AttentivePolicy.patient_weights`. It extends Ye, Zhou, Zhu and Qu, "Stage-Aware Learning for
    Dynamic Treatments", in the directions that they propose.

    Attributes:
        hidden: the width of each network.
        steps: the number of gradient steps in each fit.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
    """

    history: Literal["current", "full"] = "current"
    hidden: Count = 24
    steps: Count = 80
    learning_rate: Positive = 0.1

    _tags = Agent._tags.but(origin="project")
    search_space = {
        "hidden": (8, 64, "log"),
        "learning_rate": (0.02, 0.3, "log"),
        "steps": (40, 160),
    }

    def _pools_stages(self) -> bool:
        return True

    def _fit(self, training: Training) -> AttentivePolicy:
        inputs = self._place(torch.nn.functional.pad(training.features.stacked(), (0, 1), value=1))
        residuals = _residuals(training)
        attention = self._attention(training, inputs, residuals)
        present = (training.available | ~training.mask[..., None]).to(inputs.device)
        spreads = _spread(evaluate(attention, inputs), present).cpu() * training.mask
        floor = _EVEN * float(spreads.sum() / training.mask.sum()) + 1e-12
        weights = (spreads + floor) * training.mask
        by_stage = weights.double().mean(dim=1)
        training.info["stage_weights"] = (by_stage / by_stage.sum()).tolist()

        terms = residuals * training.decided / training.propensities
        weighted = unit_size((terms * weights).flatten(), training.decided.flatten()).view_as(terms)
        terms, weighted = self._place(terms), self._place(weighted)
        margins = Margins(training, self._place)

        def loss(outputs: Tensor, some: Tensor) -> Tensor:
            return -(margins.of(some)(outputs).sigmoid() * weighted[:, some]).sum()

        def held_out(outputs: Tensor, some: Tensor) -> Tensor:
            return -(margins.of(some)(3 * outputs / outputs.std()).sigmoid() * terms[:, some]).sum()

        outputs = 1 if training.arms == 2 else training.arms

        def policy(rule: Tensors) -> AttentivePolicy:
            tensors = as_layers(rule) | as_layers(attention, "attention.")
            return training.policy(
                AttentivePolicy, tensors, floor=floor, total=float(by_stage.sum())
            )

        checkpoints = training.checkpoints.through(policy)
        return policy(
            self._best(training, "rule", inputs, outputs, loss, held_out, _FOLDS, checkpoints)
        )

    def _attention(self, training: Training, inputs: Tensor, residuals: Tensor) -> Tensors:
        """The network of effects. Each is centred over the treatments that could have been given.

        A total is explained by all its stages together, which takes each one's effect out of the
        others' noise.
        """
        total = self.feedback == "total"
        if total:
            residuals = (training.outcome - torch.from_numpy(prognosis(training)))[None]
        size = residuals[training.mask[: len(residuals)]].square().mean().sqrt()
        targets = self._place(residuals / (size + 1e-12))
        centred = self._place(training.innovations)

        def loss(outputs: Tensor, some: Tensor) -> Tensor:
            effects = (outputs * centred[:, some]).sum(dim=2)
            fitted = effects.sum(dim=0, keepdim=True) if total else effects
            return (targets[:, some] - fitted).square().sum() / _ATTENTION_RIDGE

        return self._best(training, "attention", inputs, training.arms, loss, loss, 1)

    def _best(
        self,
        training: Training,
        name: str,
        inputs: Tensor,
        outputs: int,
        loss: Callable[[Tensor, Tensor], Tensor],
        held_out: Callable[[Tensor, Tensor], Tensor],
        folds: int,
        checkpoints: Checkpoints = NOWHERE,
    ) -> Tensors:
        """The fit with the penalties that have the lowest `held_out` over `folds`.

        It is the mean of those folds' fits and one to everyone, since each depends on its start.
        The checkpoints are of that mean, while the last fit goes on.
        """
        everyone = torch.arange(inputs.shape[1], device=inputs.device)
        fold = assign_folds(len(everyone), _FOLDS, derive_seed(self.seed, name)).to(inputs.device)
        losses, fits = np.zeros(len(_GRID)), [list[Tensors]() for _ in _GRID]

        def fit(held: int, penalties: Penalties, checkpoints: Checkpoints = NOWHERE) -> Tensors:
            seed = derive_seed(self.seed, name, held)
            descent = Descent(outputs, self.hidden, self.steps, self.learning_rate, seed)
            return minimise(loss, inputs, everyone[fold != held], penalties, descent, checkpoints)

        for held in range(folds * (len(everyone) >= _FOLDS)):
            test = everyone[fold == held]
            for number, penalties in enumerate(_GRID):
                fits[number].append(parts := fit(held, penalties))
                losses[number] += float(
                    held_out(evaluate(parts, inputs[:, test]), test).nan_to_num()
                )
        best = int(losses.argmin())
        training.info[name] = {
            "penalties": _GRID[best]._asdict(),
            "held-out losses": losses.tolist(),
        }

        def with_folds(last: Tensors) -> Tensors:
            return average([*fits[best], last])

        return with_folds(fit(_FOLDS, _GRID[best], checkpoints.through(with_folds)))


def _residuals(training: Training) -> Tensor:
    """`[T, n]` what is still to come, less what the history predicts of it."""
    returns, mask = training.centred(training.returns), training.mask
    x, y = training.features.current[mask].numpy(), returns[mask].numpy()
    returns[mask] -= torch.from_numpy(ridge(x, y, np.ones(len(x)))(x))
    return returns
