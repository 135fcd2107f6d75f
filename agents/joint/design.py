"""The joint learner's regressors, and what each one is."""

import math

import torch
from torch import Tensor

from stagewise.agents.joint import basis
from stagewise.agents.joint.prior import Layout
from stagewise.agents.training import Training
from stagewise.core.devices import require_memory

# First guesses at the share of an index's variance in each basis function.
_SHARES = torch.tensor([0.35, 0.2, 0.2, 0.2, 0.002, 0.002], dtype=torch.float64)
_MOST_PAIRS = 24


class Design:
    """Each stage's basis functions, and the regressors made from them."""

    def __init__(self, training: Training, additive: bool) -> None:
        self.current = training.features.current.float()
        self.mask = training.mask.float()
        self.surprises, self.last = (
            2 * training.innovations[:, :, 1].float(),
            self.current[:, :, -1],
        )
        stages, patients, self.covariates = *self.mask.shape, self.current.shape[2] - 1
        self.size = basis.SIZE if additive else 1
        require_memory(
            stages * self.covariates * (120 * patients + 4000 * self.covariates), "joint"
        )

        # Where a covariate looks alike at all stages they share one basis, and so can share a rule.
        standard = training.features.current[:, :, :-1]
        own = [basis.fit_basis(x[rows]) for x, rows in zip(standard, training.mask, strict=True)]
        everyone = standard[training.mask]
        pooled = basis.fit_basis(everyone[:: 1 + len(everyone) // 50_000])
        alike = (training.scaling.mean == training.scaling.mean[0]).all(dim=0)
        self.knots, self.means, self.scales = map(torch.stack, zip(*own, strict=True))
        for part, common in zip((self.knots, self.means, self.scales), pooled, strict=True):
            part[:, alike] = common[alike]

    def _curves(self, stage: int) -> Tensor:
        """`[n, p, size]` standardised curves."""
        raw = basis.curves(self.current[stage, :, :-1], self.knots[stage].float()).permute(2, 1, 0)
        centred = (raw - self.means[stage].float()) * self.mask[stage, :, None, None]
        return (centred * self.scales[stage].float())[:, :, : self.size]

    def apply(self, linear: Tensor) -> Tensor:
        """`[T, n]` values of `[T, p + 2]` coefficients on (covariates, last treatment, 1)."""
        return ((self.current @ linear[:, :-1, None])[:, :, 0] + linear[:, -1:]) * self.mask

    def curve_variances(self, coefficients: Tensor) -> Tensor:
        """`[T, p]` mean square of each covariate's function, given its coefficients."""
        functions = (
            (self._curves(t) * row.float()).sum(dim=2) for t, row in enumerate(coefficients)
        )
        sums = torch.stack([function.square().sum(dim=0) for function in functions])
        return sums.double() / self.mask.sum(dim=1, keepdim=True).clamp(min=1)

    def index(self, pairs: Tensor) -> tuple[Tensor, Layout]:
        """Regressors of the index: curves, their sums, the previous treatment, 1, pair products.

        The sums over covariates let many of them act alike, as the items of a severity score do.
        """
        extra = self.size + 2 + len(pairs)
        inputs = torch.empty(*self.mask.shape, self.covariates * self.size + extra)
        for t, now in enumerate(self.current):
            curves, products = self._curves(t), basis.pair_products(now, pairs)
            sums = curves.sum(dim=1) / math.sqrt(self.covariates)
            parts = [curves.flatten(1), sums, now[:, -1:], self.mask[t, :, None], products]
            inputs[t] = torch.cat(parts, dim=1)
        kinds = [*range(self.size, 2 * self.size + 2)] + [2 * self.size + 2] * len(pairs)
        scales = [0.008] * self.size + [0.01, 0.03] + [0.02] * len(pairs)
        return inputs, self._layout(_SHARES[: self.size] / self.covariates, kinds, scales)

    def linear(self, innovations: bool, direct: float) -> tuple[Tensor, Layout]:
        """Regressors outside the link: main effects, 1, then treatment times (current, 1).

        A total depends on later covariates, but adjusting for them would hide what a treatment does
        through them. So only their `innovations` enter: the part that the past did not predict.
        `direct` is the prior variance of the treatment's linear interaction with the covariates.
        """
        trends, width = min(self.size, 2), self.covariates + 2
        inputs = torch.empty(*self.mask.shape, self.covariates * trends + 2 + width)
        before = None
        for t, now in enumerate(self.current):
            main, one = self._curves(t)[:, :, :trends], self.mask[t, :, None]
            new = main if before is None or not innovations else self._innovations(t, main, before)
            # Columns repeated across stages would make the stages' updates overshoot together.
            last, level = now[:, -1:] * (not innovations), one * (not innovations or t == 0)
            treated = self.surprises[t, :, None] * torch.cat([now, one], dim=1)
            inputs[t], before = torch.cat([new.flatten(1), last, level, treated], dim=1), main
        kinds = [trends, trends + 1] + [trends + 2] * self.covariates + [trends + 3, trends + 4]
        scales = [0.1, 0.3] + [direct / self.covariates] * self.covariates + [0.003, 0.01]
        shares = torch.tensor([0.2, 0.01], dtype=torch.float64)[:trends] / self.covariates
        layout = self._layout(shares, kinds, scales)
        return inputs, layout._replace(scale=layout.scale / (len(inputs) if innovations else 1))

    def _layout(self, shares: Tensor, kinds: list[int], scales: list[float]) -> Layout:
        """Each covariate's functions as one group, followed by columns that stand alone."""
        groups = torch.arange(self.covariates).repeat_interleave(len(shares))
        return Layout(
            torch.cat([torch.arange(len(shares)).repeat(self.covariates), torch.tensor(kinds)]),
            torch.cat([groups, self.covariates + torch.arange(len(kinds))]),
            torch.cat([shares.repeat(self.covariates), torch.tensor(scales, dtype=torch.float64)]),
        )

    def _innovations(self, stage: int, main: Tensor, before: Tensor) -> Tensor:
        """Remove each covariate's own lag by arm, then what the rest of the past predicts."""
        rows = self.mask[stage].bool()
        last, result = self.last[stage, rows, None], torch.zeros_like(main)
        if rows.sum() < 10:
            return result
        lags = torch.cat([before[rows], torch.ones_like(before[rows, :, :1])], dim=2).transpose(
            0, 1
        )
        lags = torch.cat([lags, lags * last], dim=2).double()
        values = main[rows].transpose(0, 1).double()
        gram = lags.mT @ lags + 1e-3 * torch.eye(lags.shape[2])
        values = (values - lags @ torch.linalg.solve(gram, lags.mT @ values)).transpose(0, 1)
        earlier = self.current[stage - 1, rows]
        past = torch.cat([earlier, earlier * last, self.last[:stage, rows].T], dim=1)
        values = values.flatten(1) - shrunk_fit(past.double(), values.flatten(1))[0]
        result[rows] = values.float().view(-1, *main.shape[1:])
        return result

    def learnable(self, values: Tensor) -> float:
        """The summed squares of linear contrasts' effects on `values`, shrunk as evidence asks.

        A fixed prior claims large effects even in pure noise. That is harmless to their sign, but
        would drown whatever they are added to.
        """
        inputs = torch.cat([self.current, self.mask[:, :, None]], dim=2)
        pulls = inputs * (self.surprises * values)[:, :, None]
        sums, variances = pulls.sum(dim=1), pulls.square().sum(dim=1)
        squares = sums[variances > 0].square() / variances[variances > 0]
        ratios = torch.logspace(-2.5, 3, 23)  # of signal to noise
        evidence = -0.5 * (squares.sum() / (1 + ratios) + len(squares) * ratios.log1p())
        shrinkage = evidence.softmax(dim=0) @ (ratios / (1 + ratios))
        slopes = sums / ((inputs * self.surprises[:, :, None]).square().sum(dim=1) + 1e-12)
        return float(self.apply(shrinkage * slopes).square().sum())

    def screen_pairs(self, scores: Tensor) -> Tensor:
        """`[pairs, 2]` products that a score test finds at some stage, or over all stages."""
        bounded, width = self.current.clamp(-3, 3), self.covariates + 1
        sums = bounded.mT @ (bounded * scores[:, :, None])
        variances = bounded.square().mT @ (bounded * scores[:, :, None]).square() + 1e-12
        by_stage = (sums.square() / variances).amax(dim=0) - 2 * math.log(len(scores))
        evidence = by_stage.maximum(sums.sum(dim=0).square() / variances.sum(dim=0))
        pairs = torch.triu_indices(width, width, offset=1).T
        evidence = evidence[pairs[:, 0], pairs[:, 1]]
        order = evidence.argsort(descending=True, stable=True)[:_MOST_PAIRS]
        return pairs[order[evidence[order] > 2 * math.log(len(pairs)) + 5]]


def shrunk_fit(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fitted values and coefficients of ridge regressions, each penalised as its evidence asks."""
    spectrum, rotation = torch.linalg.eigh(inputs.T @ inputs)
    spectrum, projected = spectrum.clamp(min=0), rotation.T @ (inputs.T @ targets)
    penalties = len(inputs) * torch.logspace(-3, 5, 17, dtype=torch.float64)[:, None]
    left = targets.square().sum(dim=0) - (1 / (spectrum + penalties)) @ projected.square()
    cost = len(inputs) * left.clamp(min=1e-12).log() + (spectrum / penalties).log1p().sum(1, True)
    coefficients = rotation @ (projected / (spectrum[:, None] + penalties[cost.argmin(dim=0), 0]))
    return inputs @ coefficients, coefficients
