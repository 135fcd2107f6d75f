"""K-IPWL: learning under any distribution of the number of matching stages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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
from stagewise.core.options import Positive


@register("k-ipwl")
@dataclass(frozen=True, kw_only=True)
class KIPWL(GradientAgent):
    """K-IPWL: weight each patient by phi(K), K being the stages at which rule and log agree.

    Maximises sum_k phi(k) E[R W psi2(sum_t psi1(A_t f_t(H_t)) - k)], with the logistic step psi1
    and the Gaussian bump psi2(x) = exp(-x^2 / width). SAL is the case phi(k) = k / T. A patient
    with fewer decisions has K rescaled to T. Source: Ye, Zhou, Zhu and Qu, "Stage-Aware Learning
    for Dynamic Treatments", the appendix on the generalized K-IPWE framework.
    """

    # T + 1 weights; a single k (k-IPWE); "full" (k = T); "binomial:P"; or from the distribution of
    # K between the log and the pilot agent's rule. "pilot" is that distribution, as in the paper,
    # but under a randomised log it is symmetric, and cannot tell a rule from its opposite.
    # "pilot-best" takes it among the best quarter of patients, which favours treatments whose
    # outcomes vary. "pilot-rank" is the share of patients with fewer matches, so a match is never
    # worth less.
    phi: Sequence[float] | int | str = "pilot-rank"
    pilot: Agent | str = "q-learning"
    # False sums over the C(T, k) sets of matching stages, as in Proposition 1. True averages over
    # them, as in its proof.
    average: bool = False
    weighting: Literal["trajectory", "none"] = "trajectory"  # W: 1 / prod_t pi_t, or 1
    # False subtracts the lowest outcome instead of the mean. With weighting="none" that also pulls
    # the rule towards the behaviour policy.
    centre: bool = True
    sharpness: Positive = 1.0  # the paper's lambda
    width: Positive = 2.0  # the paper's sigma

    def _fit(self, training: Training) -> FittedPolicy:
        horizon, phi = training.data.horizon, self._phi(training)
        training.info["phi"] = (phi / phi.sum()).tolist()
        logs = phi.log() - (log_binomials(horizon, training.arms) if self.average else 0)
        phi = self._place((logs - logs.max()).exp())
        terms = self._place(patient_terms(training, self.weighting, self.centre))
        margins, decided = Margins(training, self._place), training.decided
        shares = self._place(decided * horizon / decided.sum(dim=0).clamp(min=1))
        # Scaled so that, at the start, a match is worth about as much as it is to SAL.
        grid = self._place(horizon / training.arms + torch.linspace(-1, 1, 3))
        slope = match_weight(grid, phi, self.width).diff().abs().max().clamp(min=1e-30)

        def objective(outputs: Tensor) -> Tensor:
            matches = (margins(self.sharpness * outputs).sigmoid() * shares).sum(dim=0)
            return (terms * match_weight(matches, phi, self.width)).mean() / slope

        return self._maximise(training, objective)

    def _phi(self, training: Training) -> Tensor:
        data, horizon = training.data, training.data.horizon
        counts = torch.arange(horizon + 1, dtype=torch.float64)
        if isinstance(self.phi, str) and self.phi in ("pilot", "pilot-best", "pilot-rank"):
            pilot = (
                make_agent(self.pilot, seed=self.seed)
                if isinstance(self.pilot, str)
                else self.pilot
            )
            agrees = (training.actions == pilot.fit(data).recommend(data).T) & training.decided
            made = training.decided.sum(dim=0).clamp(min=1)
            rescaled = (agrees.sum(dim=0) * horizon / made).round().long()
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
