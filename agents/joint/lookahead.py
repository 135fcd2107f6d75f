"""From effects under the logged later treatments to effects under the best ones."""

import torch
from torch import Tensor

from stagewise.agents.joint.design import Design, shrunk_fit
from stagewise.agents.training import Training
from stagewise.core.masks import only_allowed


def look_ahead(training: Training, design: Design, effects: Tensor) -> tuple[Tensor, Tensor]:
    """Linear corrections to the `[C, T, n]` effects, and the corrected effects.

    Acting well instead of as logged gains the best allowed effect less the logged policy's mean
    one; without a choice, nothing. The effect of a treatment on the sum of the later gains, found
    by a shrunk regression, is what its own effect lacks.
    """
    effects, later = effects.clone(), torch.zeros(effects.shape[2])
    corrections = torch.zeros(*effects.shape[:2], design.width + 1)
    for stage in reversed(range(effects.shape[1])):
        rows = training.decided[stage]
        if rows.sum() < 2:
            continue
        inputs = torch.cat([design.current[stage, rows], design.mask[stage, rows, None]], dim=1)
        target = (later[rows] - later[rows].mean()).double()[:, None]
        target = target - shrunk_fit(inputs.double(), target)[0]
        treated = (inputs[:, None] * design.centred_actions[:, stage, rows].T[:, :, None]).double()
        for columns in (slice(-1, None), slice(-1)):  # the average effect, then its variation
            fitted, coefficients = shrunk_fit(treated[:, :, columns].flatten(1), target)
            corrections[:, stage, columns], target = (
                coefficients.view(len(effects), -1),
                target - fitted,
            )
        effects[:, stage, rows] += corrections[:, stage] @ inputs.T
        scores = 2 * effects[:, stage, rows].T
        scores = torch.nn.functional.pad(scores, (training.arms - len(effects), 0))
        best = only_allowed(scores, training.available[stage, rows]).amax(dim=1)
        later[rows] += best - (scores * training.chances[stage, rows].float()).sum(dim=1)
    return corrections, effects
