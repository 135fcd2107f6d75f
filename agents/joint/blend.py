"""Two fits of one response, under a sparse and a dense prior, and the weight that each gets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.joint.block import Block
from stagewise.agents.joint.design import DENSE, SPARSE, Design
from stagewise.agents.joint.export import Part, export
from stagewise.agents.joint.link import Link
from stagewise.agents.joint.model import Model, Responses
from stagewise.agents.joint.pairs import NO_PAIRS, all_pairs, screen_pairs, without
from stagewise.offline_data.features import moments

# Learning a sparse prior from faint evidence chases noise. So that model has no say below the first
# certainty of its index, and all that it earns above the second.
_DOUBTED_BELOW, _TRUSTED_FROM = 0.3, 0.7
# Held-out errors are unreliable where a fit is nearly exact. From the first certainty the sparse
# model's weight has a rising floor, and from the second it stands alone.
_NEARLY_EXACT, _EXACT = 0.85, 0.95
_EVEN_BELIEF = 2.0  # the precision of a prior around equal weights, for when the two hardly differ
_FIRST_SIZE = 0.6  # of all stages' effects together, for a response of variance 1
_MOST_DENSE_PAIRS = 200  # over all contrasts; more would take several times as long


class Switches(NamedTuple):
    """The options of `Joint` that shape a fit."""

    sparse: bool
    averaging: bool
    learn_link: bool
    pooling: bool
    pairs: bool
    sweeps: int


class _Fit:
    """A model, and the pairs in its index."""

    def __init__(
        self, design: Design, responses: Responses, switches: Switches, sparse: bool, pairs: Tensor
    ) -> None:
        (contrasts, stages, _), summed = design.centred_actions.shape, len(responses.values) == 1
        self._design, self._guess, self.pairs = design, SPARSE if sparse else DENSE, pairs
        size = _FIRST_SIZE / math.sqrt(stages if summed else 1)
        link = Link((contrasts, stages), len(responses.values), size, switches.learn_link)
        pooled, regressors = switches.pooling and sparse, design.index(self._guess, pairs)
        indices = [Block(*regressors, pooled, sparse) for _ in range(contrasts)]
        linear = Block(*design.linear(summed, self._guess.direct), pooled, sparse)
        self.model = Model(responses, indices, linear, link)

    def screened(self, sure: bool) -> Tensor:
        return screen_pairs(self._design.current, self.model.index_scores(), sure)

    def add(self, pairs: Tensor, sweeps: int, singled_out: bool = True) -> None:
        """Go on with these pairs too, if any is new."""
        if len(pairs := without(pairs, self.pairs)):
            self.pairs = torch.cat([self.pairs, pairs])
            extended = self._design.index(self._guess, self.pairs, 0 if singled_out else len(pairs))
            for index in self.model.indices:
                index.extend(*extended)
            self.model.fit(sweeps)

    def export(self, unit: float, share: float = 1.0) -> Part:
        about = {"prior": "sparse" if self._guess is SPARSE else "dense", "weight": share}
        part = export(self._design, self.model, self.pairs, unit)
        return part._replace(about=about | {"pairs": self.pairs.tolist()})


def explain(design: Design, values: Tensor, present: Tensor, switches: Switches) -> list[Part]:
    """Weighted fits of `values`: a few covariates may carry an effect, or all of them a little.

    They are weighed before the leading one takes on doubtful pairs, whose choice would flatter it.
    """
    inverse = float(moments(values[present.bool()])[1]) or 1.0
    responses = Responses(values * inverse, present, design.centred_actions, design.last)
    sparse, dense, quarter = None, None, math.ceil(switches.sweeps / 4)
    if switches.sparse:
        sparse = _Fit(design, responses, switches, True, NO_PAIRS)
        sparse.model.fit(switches.sweeps)
        if switches.pairs:
            sparse.add(sparse.screened(sure=True), quarter)
    if not sparse or (switches.averaging and sparse.model.certainty() < _EXACT):
        dense = _Fit(design, responses, switches, False, sparse.pairs if sparse else NO_PAIRS)
        dense.model.fit(2 * quarter)
    share = _share(sparse.model, dense.model) if sparse and dense else float(switches.sparse)
    parts = []
    if sparse and share > 0:
        if switches.pairs and share >= 0.5:
            sparse.add(sparse.screened(sure=False), 2 * quarter)
        parts.append(sparse.export(share / inverse, share))
    del sparse
    if dense and share < 1:
        every = all_pairs(design.covariates)
        if (
            switches.pairs
            and share < 0.5
            and len(every) * len(design.centred_actions) <= _MOST_DENSE_PAIRS
        ):
            dense.add(every, quarter, singled_out=False)
        claimed = float(dense.export(1).effects.square().sum()) + 1e-30
        credit = min(1, math.sqrt(design.learnable(responses.values) / claimed))
        parts.append(dense.export(credit * (1 - share) / inverse, credit * (1 - share)))
    return parts


def _share(sparse: Model, dense: Model) -> float:
    """The sparse model's weight: that which predicts held-out responses best, if it is trusted."""
    errors = dense.errors()
    gap, noise = errors - sparse.errors(), errors.square().sum() / dense.responses.present.sum()
    belief = _EVEN_BELIEF * noise + 1e-30
    stacked = float(((gap * errors).sum() + belief / 2) / (gap.square().sum() + belief))
    trust = (sparse.certainty() - _DOUBTED_BELOW) / (_TRUSTED_FROM - _DOUBTED_BELOW)
    floor = (sparse.certainty() - _NEARLY_EXACT) / (_EXACT - _NEARLY_EXACT)
    return max(0.0, floor, min(stacked, trust, 1.0))
