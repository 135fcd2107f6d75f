"""Which treatments a log can tell about."""

import torch
from torch import Tensor

from stagewise.offline_data.formats.arrays import Arrays


def ever_given(data: Arrays, pooled: bool) -> Tensor:
    """`[T, arms]`: whether anyone got a treatment at a stage, or with `pooled` at any stage."""
    seen = torch.zeros(data.horizon, data.arms, dtype=torch.bool)
    seen[data.mask.nonzero()[:, 1], data.actions[data.mask]] = True
    return seen.any(dim=0).expand_as(seen).clone() if pooled else seen


def gaps_in_words(data: Arrays, pooled: bool) -> str:
    """The allowed treatments that were never given at some stage, or with `pooled` at all."""
    allowed = data.mask[..., None] if data.allowed is None else data.mask[..., None] & data.allowed
    gaps = allowed.any(dim=0) & ~ever_given(data, pooled)
    absent = (gaps & ~ever_given(data, pooled=True)).any(dim=0)
    found = []
    if absent.any():
        names = (label for label, never in zip(data.labels, absent, strict=True) if never)
        found.append(f"Treatment {', '.join(names)} never occurs in the log.")
    if places := (gaps & ~absent).nonzero().tolist():
        listed = ", ".join(f"{data.labels[arm]} at stage {t + 1}" for t, arm in places[:3])
        more = f", and {len(places) - 3} more such" if len(places) > 3 else ""
        found.append(f"The log never gives treatment {listed}{more}.")
    return " ".join(found)
