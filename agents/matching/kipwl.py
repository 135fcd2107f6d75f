"""K-IPWL: learning under any distribution of the number of matching stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.matching.margins import Margins
from stagewise.agents.matching.objectives import log_binomials, match_weight, patient_terms
from stagewise.agents.matching.trainer import GradientAgent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.registry import make_agent, register
from stagewise.agents.training import Training
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Positive


class _Count(NamedTuple):
    """K, from 0 to T, as a function of each stage's match."""

    shares: Tensor  # [T, n] what a match adds
    level: Tensor  # [n]

    @classmethod
    def of(cls, training: Training, weighted: bool) -> Self:
        """With weights, K has the same mean as in a randomised log, whatever the rule."""
        decided = training.decided
        shares = decided * len(decided) / decided.sum(dim=0).clamp(min=1)
        even = 1 / training.available.sum(dim=2).clamp(min=1)
        weights = even / training.propensities if weighted else 1
        return cls(shares * weights, (shares * even * (1 - weights)).sum(dim=0))

    def __call__(self, matches: Tensor) -> Tensor:
        return ((matches * self.shares).sum(dim=0) + self.level).clamp(0, len(matches))


@register("k-ipwl")
@dataclass(frozen=True, kw_only=True)
class KIPWL(GradientAgent):
    """K-IPWL: weight each patient by phi(K), K being the stages at which rule and log agree.

    Maximises sum_k phi(k) E[R W psi2(sum_t psi1(A_t f_t(H_t)) - k)], with the logistic step psi1
    and the Gaussian bump psi2(x) = exp(-x^2 / width). SAL is the case phi(k) = k / T. A patient
    with fewer decisions has K rescaled to T. Source: Ye, Zhou, Zhu and Qu, "Stage-Aware Learning
    for Dynamic Treatments", the appendix on the generalized K-IPWE framework.

    Attributes:
        phi: T + 1 weights; a single k (k-IPWE); `full` (k = T); `binomial:P`; or one that follows
            the distribution of K between the log and the pilot agent's rule. `pilot` is that
            distribution, as in the paper, but under a randomised log it is symmetric, and cannot
            tell a rule from its opposite. `pilot-best` takes it among the best quarter of patients,
            which favours treatments whose outcomes vary. `pilot-rank` is the share of patients with
            fewer matches, so a match is never worth less.
        pilot: the agent whose rule gives the distribution of K, or its name.
        average: False sums over the C(T, k) sets of matching stages, as in Proposition 1. True
            averages over them, as in its proof.
        weighting: `trajectory` is the paper's W = 1 / prod_t pi_t, and `none` is W = 1. `stage` has
            W = 1, and weights each stage's match within K by 1 / pi_t, so that a rule gains nothing
            by copying the log. `auto` is `stage` with `pilot-rank`, and otherwise `trajectory`,
            since a phi that picks out some counts needs K to be a true count.
        centre: False subtracts the lowest outcome instead of the mean. With weighting="none" that
            also pulls the rule towards the behaviour policy.
        sharpness: the slope of psi1, which is the paper's lambda.
        width: the width of psi2, which is the paper's sigma.
    """

    phi: Sequence[float] | int | str = "pilot-rank"
    pilot: Agent | str = "q-learning"
    average: bool = False
    weighting: Literal["auto", "stage", "trajectory", "none"] = "auto"
    centre: bool = True
    sharpness: Positive = 1.0
    width: Positive = 2.0

    _tags = GradientAgent._tags.but(origin="paper")
    search_space = GradientAgent.search_space | {
        "phi": ["pilot-rank", "pilot-rank", "pilot", "pilot-best"],
        "weighting": ["auto", "auto", "trajectory"],
    }

    def _switched_off(self) -> dict[str, str]:
        own = {} if self._has_pilot else {"pilot": "this phi needs no pilot"}
        return super()._switched_off() | own

    @property
    def _has_pilot(self) -> bool:
        return isinstance(self.phi, str) and self.phi in ("pilot", "pilot-best", "pilot-rank")

    def _fit(self, training: Training) -> FittedPolicy:
        horizon, weighting = training.data.horizon, self.weighting
        if weighting == "auto":
            ranked = isinstance(self.phi, str) and self.phi == "pilot-rank"
            weighting = "stage" if ranked else "trajectory"
        count = _Count.of(training, weighting == "stage")
        phi = self._phi(training, count)
        training.info |= {"phi": (phi / phi.sum()).tolist(), "weighting": weighting}
        logs = phi.log() - (log_binomials(horizon, training.arms) if self.average else 0)
        phi = self._place((logs - logs.max()).exp())
        terms = self._place(patient_terms(training, weighting, self.centre))
        margins, count = Margins(training, self._place), _Count(*map(self._place, count))
        # Scaled so that, at the start, a match is worth about as much as it is to SAL.
        grid = self._place(horizon / training.arms + torch.linspace(-1, 1, 3))
        slope = match_weight(grid, phi, self.width).diff().abs().max().clamp(min=1e-30)

        def objective(outputs: Tensor) -> Tensor:
            matches = count(margins(self.sharpness * outputs).sigmoid())
            return (terms * match_weight(matches, phi, self.width)).mean() / slope

        return self._maximise(training, objective)

    def _phi(self, training: Training, count: _Count) -> Tensor:
        data, horizon = training.data, training.data.horizon
        counts = torch.arange(horizon + 1, dtype=torch.float64)
        if self._has_pilot:
            pilot = (
                make_agent(self.pilot, seed=self.seed)
                if isinstance(self.pilot, str)
                else self.pilot
            )
            rescaled = count(training.actions == pilot.fit(data).recommend(data).T).round().long()
            if self.phi == "pilot-best":
                rescaled = rescaled[training.raw_outcome >= training.raw_outcome.quantile(0.75)]
            found = torch.bincount(rescaled, minlength=horizon + 1).double()
            # One made-up patient, spread over all counts, keeps the ranks rising everywhere.
            return found.cumsum(0) - found + counts / horizon if self.phi == "pilot-rank" else found
        try:
            if isinstance(self.phi, str) and self.phi.startswith("binomial:"):
                chance = float(self.phi.removeprefix("binomial:"))
                logs = torch.xlogy(counts, chance) + torch.xlogy(horizon - counts, 1 - chance)
                phi = (logs + log_binomials(horizon)).exp()
            elif isinstance(self.phi, str | int):
                phi = (counts == (horizon if self.phi == "full" else int(self.phi))).double()
            else:
                phi = torch.as_tensor(self.phi, dtype=torch.float64)
        except (ValueError, TypeError):
            phi = torch.zeros(0)
        if phi.shape != counts.shape or not ((phi >= 0).all() and 0 < phi.sum() < torch.inf):
            raise StagewiseError(
                f"phi must be 'pilot-rank', 'pilot', 'pilot-best', 'full', 'binomial:P', a k from "
                f"0 to {horizon}, or {horizon + 1} weights that are 0 or more, not {self.phi!r}."
            )
        return phi
