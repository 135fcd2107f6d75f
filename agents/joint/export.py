"""A fitted model as the tensors of a policy."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.joint import basis
from stagewise.agents.joint.design import Design
from stagewise.agents.joint.model import Model


class Part(NamedTuple):
    """A fitted model, in units of the outcome's standard deviation."""

    tensors: list[dict[str, Tensor]]  # for each contrast
    linear: Tensor  # [C, T, width + 1] the effect outside the link
    effects: Tensor  # [C, T, n] each patient's whole effect
    importance: Tensor  # [T, p]
    about: Any = None  # what was chosen for it, as JSON values


@torch.no_grad()
def export(design: Design, model: Model, pairs: Tensor, unit: float) -> Part:
    """Express each index in the raw curves, so that a policy need not standardise them."""
    covariates, link, codes = design.covariates, model.link, design.codes
    linked, sizes = unit * model.effects() * design.mask, unit * link.sizes(torch.zeros(()))[..., 0]
    tensors, importance = [], torch.zeros(len(design.mask), covariates)
    for index, size, carry, effects in zip(model.indices, sizes, link.carry, linked, strict=True):
        curves, rest = index.coefficients.tensor_split([(covariates + 1) * design.size], dim=1)
        curves = curves.unflatten(1, (covariates + 1, design.size))
        curves = curves[:, :-1] + curves[:, -1:] / math.sqrt(covariates)
        raw = torch.nn.functional.pad(curves, (0, basis.SIZE - design.size)) * design.scales
        rest = rest.clone()
        rest[:, codes] -= (raw * design.means).sum(dim=(1, 2))
        variance = (index.variance * design.mask).sum(dim=1) / design.mask.sum(dim=1).clamp(min=1)
        tensors.append(
            {
                "index": torch.cat([raw.mT.flatten(1), rest], dim=1).float(),
                "pairs": pairs,
                "link": torch.stack([size, carry, variance, link.softness.expand_as(size)], dim=1),
            }
        )
        shares = torch.cat([design.curve_variances(curves), rest[:, :codes].square()], dim=1)
        for column in pairs.T:
            shares.index_add_(1, column, rest[:, codes + 1 :].square() / 2)
        shares = shares / shares.sum(dim=1, keepdim=True).clamp(min=1e-30)
        importance += shares[:, :covariates].float() * effects.var(
            dim=1, correction=0, keepdim=True
        )
    direct = model.linear.coefficients[:, -len(sizes) * (design.width + 1) :].float()
    linear = unit * direct.unflatten(1, (len(sizes), -1)).transpose(0, 1)
    return Part(tensors, linear, linked + design.apply(linear), importance)
