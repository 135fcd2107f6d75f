"""What a treatment does through the next stage's covariates.

How treatment moves a covariate, and what that covariate is worth, are each far easier to estimate
than their product is from the outcome alone.
"""

import torch
from torch import Tensor

from stagewise.agents.joint.design import Design, shrunk_fit

_FEWEST = 20  # patients at the next stage
_DOUBT = 0.25  # prior variance, around 1, of the share that reaches the outcome


def mediated_effects(design: Design, total: Tensor, rewards: Tensor | None) -> Tensor:
    """`[C, T, width + 1]` effects on `design.current` and 1, given the centred `total` `[n]`.

    Stage `rewards`, if there are any, give a much sharper view of what the covariates are worth.
    """
    effects = torch.zeros(*design.centred_actions.shape[:2], design.width + 1, dtype=torch.float64)
    measured, others = design.measured, slice(-design.codes, None)  # effects over the first arm
    to_come = torch.zeros(len(total), dtype=torch.float64)
    for stage in reversed(range(len(design.mask) - 1)):
        rows = design.mask[stage + 1].bool()
        if rows.sum() < _FEWEST:
            continue
        now, after = design.current[stage : stage + 2, rows].double()
        shifts, unforeseen = _movement(
            now[:, :measured], after[:, :measured], design.centred_actions[others, stage, rows]
        )
        if rewards is None:
            unforeseen = unforeseen - shrunk_fit(now, unforeseen)[0]
            worth = shrunk_fit(unforeseen, total[rows, None].double())[1][:, 0]
        else:
            fitted, worth = shrunk_fit(after, (rewards[stage + 1] + to_come)[rows, None])
            to_come[rows], worth = fitted[:, 0], worth[:measured, 0]
        worth = worth * rows.sum() / design.mask[stage].sum()
        effects[others, stage, :measured] = worth * shifts[:, :, 0].T
        effects[others, stage, -1] = worth @ shifts[:, :, 1]
    # A direct effect may cancel the mediated one, so the outcome has a say in how much is kept.
    predicted = design.explained(design.apply(effects.float()))
    trust = _DOUBT / (total.square().mean() + 1e-12)
    kept = (1 + trust * predicted @ total) / (1 + trust * predicted @ predicted)
    return effects.float() * kept.clamp(0, 1)


def _movement(now: Tensor, after: Tensor, centred_actions: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each covariate on its own lag and the treatment.

    Returns `[p, arms - 1, 2]` shrunk effects of treatment on slope and level, and the residuals.
    """
    lags = torch.stack([now.T, torch.ones_like(now.T)], dim=2)
    inputs = torch.cat(
        [lags, *(lags * centred_action[:, None] for centred_action in centred_actions)], dim=2
    )
    inverse = torch.linalg.inv(inputs.mT @ inputs + 1e-3 * torch.eye(inputs.shape[2]))
    coefficients = inverse @ (inputs.mT @ after.T[:, :, None])
    residuals = after - (inputs @ coefficients)[:, :, 0].T
    variances = residuals.square().mean(dim=0)[:, None] * inverse.diagonal(dim1=1, dim2=2)[:, 2:]
    shifts = coefficients[:, 2:, 0]
    kept = (1 - 2 * variances / (shifts.square() + 1e-30)).clamp(min=0)
    return (shifts * kept).unflatten(1, (-1, 2)), residuals
