"""The joint learner's policy."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.joint import basis
from stagewise.agents.joint.link import link_moments
from stagewise.agents.joint.memory import NONE, remembered
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.core.observation import Observation
from stagewise.offline_data.features import feature_names


class JointPolicy(FittedPolicy):
    """Gives the treatment with the largest estimated effect, and can say what that depends on.

    Args:
        config, tensors, preparation: as in `FittedPolicy`.
    """

    _kind = "joint"

    @property
    def covariate_importance(self) -> Tensor:
        """`[T, p]`: each covariate's share of the variation in each stage's effect."""
        return self._tensors["importance"][:, : self.covariates]

    def drivers(self, top: int = 3) -> list[dict[str, float]]:
        """For each stage, the `top` covariates by name, with their shares.

        Args:
            top: how many covariates to list for each stage.
        """
        found = []
        for stage, shares in enumerate(self._tensors["importance"].tolist()):
            names = feature_names(self._config, stage, self._config["history"])
            earlier = self._tensors["memory"][stage].tolist() if "memory" in self._tensors else []
            columns = zip([*range(self.covariates), *earlier], shares, strict=True)
            ranked = sorted(columns, key=lambda pair: -pair[1])
            found.append({names[column]: share for column, share in ranked[:top] if column != NONE})
        return found

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        stage, tensors, codes = observation.stage, self._tensors, self.arms - 1
        now, memory = self._features(observation, memory)
        if "memory" in tensors:
            now = remembered(
                now, tensors["memory"][stage], self.covariates, self.covariates + codes
            )
        now = now.float()
        curves = basis.curves(now[:, :-codes], tensors["knots"][stage]).flatten(0, 1)
        linear = tensors["linear"].view(-1, self.horizon, now.shape[1] + 1)[:, stage]
        effects = torch.addmm(linear[:, -1:], linear[:, :-1], now.T)  # [contrasts, n]
        for part in range(self._config["parts"]):
            coefficients, pairs = tensors[f"{part}.index"][stage], tensors[f"{part}.pairs"]
            rest = [now[:, -codes:], torch.ones_like(now[:, :1]), basis.pair_products(now, pairs)]
            index = (
                coefficients[: len(curves)] @ curves
                + torch.cat(rest, 1) @ coefficients[len(curves) :]
            )
            size, carry, variance, softness = tensors[f"{part}.link"][stage]
            contrast = part % len(effects)
            arm = contrast + self.arms - len(effects)
            last = (2.0 * (observation.last_action == arm) - 1) * (stage > 0)
            effects[contrast] += (
                size * (1 + carry * last) * link_moments(index, variance, softness).mean
            )
        return 2 * effects.T, memory
