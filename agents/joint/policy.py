"""The joint learner's policy."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.joint import basis
from stagewise.agents.joint.link import link_moments
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.core.observation import Observation


class JointPolicy(FittedPolicy):
    """Treats when the estimated effect is positive, and can say what that effect depends on."""

    _kind = "joint"

    @property
    def covariate_importance(self) -> Tensor:
        """`[T, p]`: each covariate's share of the variation in each stage's effect."""
        return self._tensors["importance"]

    def drivers(self, top: int = 3) -> list[dict[str, float]]:
        """For each stage, the `top` covariates by name, with their shares."""
        shares, columns = self.covariate_importance.topk(min(top, self.covariates), dim=1)
        return [
            {self.covariate_names[column]: share for column, share in zip(*row, strict=True)}
            for row in zip(columns.tolist(), shares.tolist(), strict=True)
        ]

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        stage, tensors = observation.stage, self._tensors
        now = self._features(observation, None)[0].float()
        curves = basis.curves(now[:, :-1], tensors["knots"][stage]).flatten(0, 1)
        effect = now @ tensors["linear"][stage, :-1] + tensors["linear"][stage, -1]
        for part in range(self._config["parts"]):
            coefficients, pairs = tensors[f"{part}.index"][stage], tensors[f"{part}.pairs"]
            rest = torch.cat(
                [now[:, -1:], torch.ones_like(now[:, :1]), basis.pair_products(now, pairs)], 1
            )
            index = coefficients[: len(curves)] @ curves + rest @ coefficients[len(curves) :]
            size, carry, variance, softness = tensors[f"{part}.link"][stage]
            effect += size * (1 + carry * now[:, -1]) * link_moments(index, variance, softness).mean
        return 2 * effect[:, None], None
