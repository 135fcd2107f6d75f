"""The joint learner's regressors, and what each one is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.history import untouched
from stagewise.agents.joint import basis
from stagewise.agents.joint.memory import remembered
from stagewise.agents.joint.prior import Layout
from stagewise.agents.training import Training
from stagewise.core.devices import require_memory
from stagewise.core.observation import one_hot
from stagewise.offline_data.nuisance.learners import marginal_ridge


class Guess(NamedTuple):
    """First guesses at prior variances, for an index of variance 1 and a response of variance 1."""

    shares: tuple[float, ...]  # of each basis function, over all covariates together
    summed: float  # of a basis function summed over the covariates
    pair: float  # of a product that was singled out
    direct: float  # of the linear effect outside the link, over all covariates together


SPARSE = Guess((0.35, 0.2, 0.2, 0.2, 0.002, 0.002), summed=0.008, pair=0.015, direct=0.002)
DENSE = Guess((0.6, 0.06, 0.04, 0.06, 0.004, 0.004), summed=0.015, pair=0.015, direct=0.02)
_OTHER_PAIRS = 0.08  # of all the products together that nothing singled out
_LAST_VARIANCE, _LEVEL_VARIANCE = 0.003, 0.03  # of the last treatment and of 1, in the index
_MAIN_SHARES = torch.tensor([0.2, 0.01, 0.005], dtype=torch.float64)  # of lines, bends and tails
_MAIN_LAST, _MAIN_LEVEL = 0.1, 0.3  # main effects of the last treatment and of the stage
_DIRECT_LAST, _DIRECT_LEVEL = 0.001, 0.01  # the same two in the effect outside the link
_PENALTIES = np.logspace(-3, 5, 17)  # for each patient
_POOLED_ROWS = 50_000  # are plenty to place a shared basis
_FEWEST = 10  # patients at a stage, for its covariates to be predicted from the past


class Design:
    """Each stage's basis functions, and the regressors made from them.

    There are C contrasts: with two arms one, of treatment 1 over 0, and otherwise one for each arm.
    `centred_actions` `[C, T, n]` are twice their indicators less their chances. `current`
    `[T, n, width]` holds the `covariates` (the `measured` ones, then any remembered), then the last
    treatment.
    """

    def __init__(self, training: Training, additive: bool, memory: Tensor) -> None:
        features, self.measured = training.features, training.data.covariates.shape[2]
        current = features.current
        if memory.numel():
            sizes = (self.measured, current.shape[2])
            current = torch.stack(
                [remembered(features.at(t), c, *sizes) for t, c in enumerate(memory)]
            )
        self.current, self.mask, self.memory = current.float(), training.mask.float(), memory
        contrasts = slice(1, None) if training.arms == 2 else slice(None)
        self.centred_actions = 2 * training.innovations.permute(2, 0, 1)[contrasts].float()
        given = 2 * one_hot(training.actions, training.arms).permute(2, 0, 1)[contrasts] - 1
        self.last = torch.nn.functional.pad(given[:, :-1], (0, 0, 1, 0)) * self.mask  # -1, 0 or +1
        stages, patients, self.width = self.current.shape
        self.codes = training.arms - 1
        self.covariates, self.size = self.width - self.codes, basis.SIZE if additive else 1
        columns = self.width * max(1, len(self.centred_actions) // 2)
        require_memory(stages * columns * (120 * patients + 4000 * columns), "joint")

        # Where a covariate looks alike at all stages they share one basis, and so can share a rule.
        standard = current[:, :, : self.covariates]
        own = [basis.fit_basis(x[rows]) for x, rows in zip(standard, training.mask, strict=True)]
        everyone = standard[training.mask]
        pooled = basis.fit_basis(everyone[:: 1 + len(everyone) // _POOLED_ROWS])
        alike = (training.scaling.mean == training.scaling.mean[0]).all(dim=0)
        alike = torch.nn.functional.pad(alike, (0, self.covariates - self.measured))
        self.knots, self.means, self.scales = map(torch.stack, zip(*own, strict=True))
        for part, common in zip((self.knots, self.means, self.scales), pooled, strict=True):
            part[:, alike] = common[alike]

    def _curves(self, stage: int) -> Tensor:
        """`[n, p, size]` standardised curves."""
        now = self.current[stage, :, : self.covariates]
        raw = basis.curves(now, self.knots[stage].float()).permute(2, 1, 0)
        centred = (raw - self.means[stage].float()) * self.mask[stage, :, None, None]
        return (centred * self.scales[stage].float())[:, :, : self.size]

    def apply(self, linear: Tensor) -> Tensor:
        """`[C, T, n]` values of `[C, T, width + 1]` coefficients on `current` and 1."""
        slopes = (self.current @ linear[:, :, :-1].permute(1, 2, 0)).permute(2, 0, 1)
        return (slopes + linear[:, :, -1:]) * self.mask

    def explained(self, effects: Tensor) -> Tensor:
        """`[n]` what `[C, T, n]` effects add to each patient's total."""
        return (self.centred_actions * effects).sum(dim=(0, 1))

    def curve_variances(self, coefficients: Tensor) -> Tensor:
        """`[T, p]` mean square of each covariate's function, given its coefficients."""
        functions = (
            (self._curves(t) * row.float()).sum(dim=2) for t, row in enumerate(coefficients)
        )
        sums = torch.stack([function.square().sum(dim=0) for function in functions])
        return sums.double() / self.mask.sum(dim=1, keepdim=True).clamp(min=1)

    def index(self, guess: Guess, pairs: Tensor, others: int = 0) -> tuple[Tensor, Layout]:
        """Regressors of the index: curves, their sums, the previous treatment, 1, pair products.

        The sums over covariates let many of them act alike, as the items of a severity score do.
        The last `others` of the `pairs` are there on no evidence of their own.
        """
        extra = self.size + self.codes + 1 + len(pairs)
        inputs = torch.empty(*self.mask.shape, self.covariates * self.size + extra)
        for t, now in enumerate(self.current):
            curves, products = self._curves(t), basis.pair_products(now, pairs)
            sums = curves.sum(dim=1) / math.sqrt(self.covariates)
            parts = [
                curves.flatten(1),
                sums,
                now[:, -self.codes :],
                self.mask[t, :, None],
                products,
            ]
            inputs[t] = torch.cat(parts, dim=1)
        alone = [(1, guess.summed)] * self.size
        alone += [(self.codes, _LAST_VARIANCE), (1, _LEVEL_VARIANCE)]
        alone += [(len(pairs) - others, guess.pair), (others, _OTHER_PAIRS / max(others, 1))]
        shares = torch.tensor(guess.shares[: self.size], dtype=torch.float64)
        return inputs, _layout(self.covariates, shares, alone)

    def linear(self, innovations: bool, direct: float) -> tuple[Tensor, Layout]:
        """Regressors outside the link: main effects, 1, then treatment times (current, 1).

        A total depends on later covariates, but adjusting for them would hide what a treatment does
        through them. So only their `innovations` enter: the part that the past did not predict.
        `direct` is the prior variance of the treatment's linear interaction with the covariates.
        """
        trends = min(self.size, len(_MAIN_SHARES))
        contrasts = len(self.centred_actions)
        before = None
        alone = [(self.codes, _MAIN_LAST), (1, _MAIN_LEVEL)]
        alone += [
            (self.covariates, direct / self.covariates),
            (self.codes, _DIRECT_LAST),
            (1, _DIRECT_LEVEL),
        ]
        layout = _layout(self.measured, _MAIN_SHARES[:trends], alone, repeated=(3, contrasts))
        inputs = torch.empty(*self.mask.shape, len(layout.kind))
        for t, now in enumerate(self.current):
            main, one = self._curves(t)[:, : self.measured, :trends], self.mask[t, :, None]
            new = main if before is None or not innovations else self._innovations(t, main, before)
            # Columns repeated across stages would make the stages' updates overshoot together.
            last, level = (
                now[:, -self.codes :] * (not innovations),
                one * (not innovations or t == 0),
            )
            treated = [
                centred_action[:, None] * torch.cat([now, one], dim=1)
                for centred_action in self.centred_actions[:, t]
            ]
            inputs[t], before = torch.cat([new.flatten(1), last, level, *treated], dim=1), main
        return inputs, layout._replace(scale=layout.scale / (len(inputs) if innovations else 1))

    def _innovations(self, stage: int, main: Tensor, before: Tensor) -> Tensor:
        """Remove each covariate's own lag by arm, then what the rest of the past predicts."""
        rows = self.mask[stage].bool()
        last, result = self.current[stage, rows, -self.codes :], torch.zeros_like(main)
        if rows.sum() < _FEWEST:
            return result
        lags = torch.cat([before[rows], torch.ones_like(before[rows, :, :1])], dim=2).transpose(
            0, 1
        )
        lags = torch.cat([lags, *(lags * code[:, None] for code in last.T)], dim=2).double()
        values = main[rows].transpose(0, 1).double()
        gram = lags.mT @ lags + 1e-3 * torch.eye(lags.shape[2])
        values = (values - lags @ torch.linalg.solve(gram, lags.mT @ values)).transpose(0, 1)
        earlier = self.current[stage - 1, rows]
        treated = self.current[:stage, rows, -self.codes :].transpose(0, 1).flatten(1)
        past = torch.cat([earlier, *(earlier * code[:, None] for code in last.T), treated], dim=1)
        values = values.flatten(1) - shrunk_fit(past.double(), values.flatten(1))[0]
        new = values.float().view(-1, *main.shape[1:])
        shapes = self._curves(stage - 1)[rows].flatten(1)
        result[rows] = (
            new
            * untouched(new[:, :, 0], self.centred_actions[:, stage - 1, rows].T, shapes)[:, None]
        )
        return result

    def learnable(self, values: Tensor) -> float:
        """The summed squares of linear contrasts' effects on `values`, shrunk as evidence asks.

        A fixed prior claims large effects even in pure noise. That is harmless to their sign, but
        would drown whatever they are added to.
        """
        inputs = torch.cat([self.current, self.mask[:, :, None]], dim=2)

        def summed(weights: Tensor, power: int) -> Tensor:
            return torch.einsum("ctn,tnd->ctd", weights**power, inputs**power)

        sums = summed(self.centred_actions * values, 1)
        variances = summed(self.centred_actions * values, 2)
        squares = sums[variances > 0].square() / variances[variances > 0]
        ratios = torch.logspace(-2.5, 3, 23)  # of signal to noise
        evidence = -0.5 * (squares.sum() / (1 + ratios) + len(squares) * ratios.log1p())
        shrinkage = evidence.softmax(dim=0) @ (ratios / (1 + ratios))
        slopes = sums / (summed(self.centred_actions, 2) + 1e-12)
        return float(self.apply(shrinkage * slopes).square().sum())


def _layout(
    covariates: int,
    shares: Tensor,
    alone: list[tuple[int, float]],
    repeated: tuple[int, int] = (0, 1),
) -> Layout:
    """Each covariate's functions as one group, followed by columns that stand alone.

    `alone` has the count and the variance of each further kind. `repeated` says how many of the
    last kinds stand how many times.
    """
    numbered = list(enumerate(alone, start=len(shares)))
    numbered += numbered[len(numbered) - repeated[0] :] * (repeated[1] - 1)
    kinds = [kind for kind, (count, _) in numbered for _ in range(count)]
    scales = [variance for _, (count, variance) in numbered for _ in range(count)]
    groups = torch.arange(covariates).repeat_interleave(len(shares))
    return Layout(
        torch.cat([torch.arange(len(shares)).repeat(covariates), torch.tensor(kinds)]),
        torch.cat([groups, covariates + torch.arange(len(kinds))]),
        torch.cat([shares.repeat(covariates) / covariates, torch.tensor(scales).double()]),
    )


def shrunk_fit(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fitted values and coefficients of ridge regressions, each penalised as its evidence asks."""
    coefficients = torch.from_numpy(
        marginal_ridge(inputs.numpy(), targets.numpy(), _PENALTIES, len(inputs))
    )
    return inputs @ coefficients, coefficients
