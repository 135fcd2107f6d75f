"""Stage-Aware and Stage-Weighted Learning."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from stagewise.agents.dosing.reach import Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.matching.importance import attention_weights, contrast_weights
from stagewise.agents.matching.margins import Margins
from stagewise.agents.matching.objectives import (
    Surrogate,
    Weighting,
    agreement,
    dose_terms,
    stage_terms,
)
from stagewise.agents.matching.trainer import GradientAgent, Objective
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import lstm
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.distributions import TruncatedNormal
from stagewise.core.doses import Doses, needs_arms
from stagewise.core.utilities.options import Count, Positive
from stagewise.offline_data import Dataset

_MARGIN_OVER_DOSE = 5  # a margin may grow to about this size, where a dose stays within 1


@register("sal")
@dataclass(frozen=True, kw_only=True)
class SAL(GradientAgent, Reaching):
    """Stage-Aware Learning: reward every stage at which the rule agrees with a good patient's log.

    Maximises E[R W (1/T) sum_t psi(A_t f_t(H_t))], with R centred, W an inverse propensity and psi
    a smooth step; with more arms, psi is the rule's softmax probability of A_t. With doses,
    psi is a normal kernel between A_t and the dose f_t(H_t), an extension that is ours.
    Source: Ye, Zhou, Zhu and Qu, "Stage-Aware Learning for Dynamic Treatments".

    Attributes:
        weighting: the weight W. `stage` is 1 / pi_t for stage t's term, `trajectory` is the paper's
            product over all stages, and `none` is 1.
        surrogate: the smooth step psi. `logistic` is the paper's sigmoid, and `cross-entropy` its
            logarithm, which makes the problem convex for a linear rule.
        sharpness: the paper's lambda, in psi(x) = sigmoid(sharpness x).
        bandwidth: with doses, the kernel's standard deviation as a share of the range, or on a
            narrow log of the band around its clone.
    """

    weighting: Weighting = "stage"
    surrogate: Surrogate = "logistic"
    sharpness: Positive = 1.0
    bandwidth: Positive = 0.25

    _tags = GradientAgent._tags.but(doses=True, origin="paper")
    search_space = GradientAgent.search_space | {
        "weighting": ["stage"] * 6 + ["none", "trajectory"],
        "history": ["current"] * 7 + ["lstm"],
    }

    def _idle(self, data: Dataset) -> dict[str, str]:
        if data.doses:
            return dict.fromkeys(["surrogate", "sharpness"], "with doses, a kernel takes its place")
        return super()._idle(data) | {"bandwidth": "it is for doses"}

    def _rate(self, training: Training) -> float:
        return self.learning_rate / (_MARGIN_OVER_DOSE if training.data.doses else 1)

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return self._fit(training)

    def _fit(self, training: Training) -> FittedPolicy:
        return self._maximise(training, self._objective(training))

    def _objective(self, training: Training, stage_weights: Tensor | None = None) -> Objective:
        dosing = isinstance(training, DoseTraining)
        terms = (dose_terms if dosing else stage_terms)(training, self.weighting)
        if stage_weights is not None:
            terms = terms * len(terms) * stage_weights[:, None]
        terms = self._place(terms / len(training.data))
        if dosing:
            given = self._place(training.actions).flatten(0, 1)
            unit, sd = Doses([-1] * given.shape[1], 1), 2 * self.bandwidth

            def nearness(f: Tensor) -> Tensor:
                return (
                    TruncatedNormal(f.flatten(0, 1), sd, unit).log_density(given).exp()
                    * 2**unit.count
                )

            return lambda f: terms.flatten() @ nearness(f)
        margins = Margins(training, self._place)
        return lambda f: agreement(margins(self.sharpness * f), terms, self.surrogate).sum()


@register("swl")
@dataclass(frozen=True, kw_only=True)
class SWL(SAL):
    """Stage-Weighted Learning: SAL with a learned weight for each stage.

    Maximises E[R W sum_t w_t psi(A_t f_t(H_t))]; the policy's `stage_weights` are the w_t. They
    matter where stages share parameters, and otherwise only rescale separate problems.
    Source: Ye, Zhou, Zhu and Qu, "Stage-Aware Learning for Dynamic Treatments".

    Attributes:
        importance: how the weights are learned. `attention` is the paper's LSTM attention network,
            whose LSTM the rule reuses if history="lstm". `contrast` is much faster, and uses each
            stage's held-out treatment effect.
        attention_steps: the number of gradient steps that train the attention network.
    """

    importance: Literal["attention", "contrast"] = "attention"
    attention_steps: Count = 60

    search_space = SAL.search_space | {"importance": ["attention", "contrast"]}

    @classmethod
    def algorithm_1(cls, **changes: Any) -> "SWL":
        """The paper's Algorithm 1, with a centred outcome and the Adam and cosine that it suggests.

        Args:
            changes: any options that should differ from it.
        """
        settings: dict[str, Any] = {
            "history": "lstm",
            "rule": "mlp",
            "weighting": "trajectory",
            "propensity": "estimated",
            "steps": 100,
            "learning_rate": 0.2,
            "tolerance": 1e-7,
            "ridge": 1.5,  # the linear rule's would shrink a network on LSTM summaries to nothing
        }
        return cls(**settings | changes)

    def _switched_off(self) -> dict[str, str]:
        idle = super()._switched_off()
        if self.importance == "contrast":
            return idle | {"attention_steps": "importance='contrast' has no attention network"}
        idle.pop("hidden", None)  # the attention network has that width
        return idle

    def _fit(self, training: Training) -> FittedPolicy:
        encoder = {}
        if self.importance == "contrast":
            if training.data.doses:
                raise needs_arms("importance='contrast'", ", or use importance='attention'")
            weights = contrast_weights(training, self.shared)
        else:
            inputs = self._place(training.features.current)
            reused = self.history == "lstm"
            weights, network = attention_weights(
                training, inputs, self.hidden, self.attention_steps, self.tolerance, reused
            )
            if reused:
                encoder = network
                training.summaries = lstm(encoder, inputs).cpu()
        training.info["stage_weights"] = weights.tolist()
        if not self.shared and (self.history != "lstm" or encoder):
            # Separate problems have the same maximisers under any positive weights. Applying the
            # weights would only change how hard the ridge presses on each.
            weights = torch.full_like(weights, 1 / len(weights))
        return self._maximise(training, self._objective(training, weights), encoder=encoder)
