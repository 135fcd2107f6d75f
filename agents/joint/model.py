"""Fitting all stages' effects at once, by passing Gaussian messages between patients and stages."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.joint.block import Block
from stagewise.agents.joint.link import Link, Moments, link_moments

_STEP = 0.6  # damping of the messages
_FIRST_FREEDOM = 30.0  # of the Student-t noise: nearly normal, until the residuals say otherwise
_LEAST_KURTOSIS = 0.03  # excess; it caps the degrees of freedom at about 200
_SETTLED = 0.93  # the certainty from which messages about the variance only unsettle a fit
_LINK_EVERY, _LINK_STEPS = 3, 6  # sweeps between fits of the link, and L-BFGS steps in one


class Responses(NamedTuple):
    """What a model explains: one total `[1, n]`, or a reward for each stage `[T, n]`."""

    values: Tensor
    present: Tensor
    centred_actions: Tensor  # [C, T, n] treatments centred by their propensities
    last: Tensor  # [C, T, n] previous treatments, as -1, 0 or +1


class Model:
    """response = sum_t [centred_action_t size_t g(index_t) + linear_t] + noise.

    To each stage, the others' uncertainty is noise. As they are learned it shrinks, and the stage
    sees its own effect more clearly: that is the whole gain over fitting stages one by one.
    """

    def __init__(
        self, responses: Responses, indices: list[Block], linear: Block, link: Link
    ) -> None:
        self.responses, self.indices, self.linear, self.link = responses, indices, linear, link
        self._freedom = _FIRST_FREEDOM  # heavy tails keep outliers from leading

    def fit(self, sweeps: int) -> None:
        """Alternate between the coefficients and the link."""
        for sweep in range(sweeps):
            self._send_messages()
            # A sharp link cannot tell the index's scale, which would drift away from the prior's.
            for index in self.indices:
                index.rescale((index.mean.square() + index.variance).mean().rsqrt().clamp(0.5, 2))
            if (sweep + 1) % _LINK_EVERY == 0:
                self._fit_tails()
                self._fit_link()

    def loss(self) -> Tensor:
        """Minus the log density of each response, held out, summed."""
        _, _, residual, variance = self._predict()
        logs = (
            variance.log()
            + (self._freedom + 1) * (residual.square() / (variance * (self._freedom - 2))).log1p()
        )
        return 0.5 * (logs * self.responses.present).sum()

    def certainty(self) -> float:
        """The share of the index's variation that has been learned, from 0 to 1."""
        mean, variance = (part[self.responses.centred_actions != 0] for part in self._index())
        return float(mean.square().sum() / ((mean.square() + variance).sum() + 1e-30))

    @torch.no_grad()
    def effects(self) -> Tensor:
        """`[C, T, n]` held-out effects that pass through the link."""
        return self.link.sizes(self.responses.last) * self._predict()[1].mean

    @torch.no_grad()
    def index_scores(self) -> Tensor:
        """`[C, T, n]` gradients of the held-out log density with respect to each index."""
        gain, link, residual, variance = self._predict()
        return gain * link.slope * residual / variance

    @torch.no_grad()
    def errors(self) -> Tensor:
        """What is left of each response when held out, strictly enough to compare models."""
        means = torch.stack([index.strict_mean() for index in self.indices])
        link = link_moments(means, self._index()[1], self.link.softness)
        gain = self.link.sizes(self.responses.last) * self.responses.centred_actions
        predicted = self._total((gain * link.mean).sum(dim=0) + self.linear.strict_mean())
        return (self.responses.values - predicted) * self.responses.present

    def _total(self, by_stage: Tensor) -> Tensor:
        return by_stage.sum(dim=0, keepdim=True) if len(self.responses.values) == 1 else by_stage

    def _index(self) -> tuple[Tensor, Tensor]:
        means, variances = zip(
            *((index.mean, index.variance) for index in self.indices), strict=True
        )
        return torch.stack(means), torch.stack(variances)

    def _predict(self) -> tuple[Tensor, Moments, Tensor, Tensor]:
        gain = self.link.sizes(self.responses.last) * self.responses.centred_actions
        link = link_moments(*self._index(), self.link.softness)
        mean = self._total((gain * link.mean).sum(dim=0) + self.linear.mean)
        variance = self._total((gain.square() * link.variance).sum(dim=0) + self.linear.variance)
        return gain, link, self.responses.values - mean, variance + self.link.noise_variance

    @torch.no_grad()
    def _send_messages(self) -> None:
        """An index moves a response's mean and its variance: a sure sign leaves less doubt."""
        gain, link, residual, variance = self._predict()
        present, squared = self.responses.present, residual.square() / variance
        trust = present * (self._freedom + 1) / (self._freedom + squared)
        slopes = (*(gain * link.slope), torch.ones_like(gain[0]))
        # That needs a response near normal: a sum over stages, whose indices are still in doubt.
        useful = len(self.responses.values) < len(gain[0]) and self.certainty() < _SETTLED
        widenings = (*(useful * gain.square() * link.widening), torch.zeros_like(gain[0]))
        blocks = (*self.indices, self.linear)
        for block, slope, widening in zip(blocks, slopes, widenings, strict=True):
            score = trust * slope * residual + widening * (trust * squared - present) / 2
            extra = present * widening.square() / variance / 2
            others = variance - (slope.square() + extra) * block.variance
            others = others.maximum(self.link.noise_variance)
            precision = (trust * slope.square() + extra) / others
            block.update(precision, score / others + precision * block.mean, _STEP)

    @torch.no_grad()
    def _fit_tails(self) -> None:
        """Match the noise's kurtosis to the residuals'."""
        _, _, residual, variance = self._predict()
        squares = (residual.square() / variance)[self.responses.present.bool()]
        excess = float(squares.square().mean() / (squares.mean().square() + 1e-12)) - 3
        self._freedom = 4 + 6 / max(excess, _LEAST_KURTOSIS)

    def _fit_link(self) -> None:
        optimizer = torch.optim.LBFGS(
            self.link.parameters, max_iter=_LINK_STEPS, line_search_fn="strong_wolfe"
        )
        count = self.responses.present.sum()

        def objective() -> Tensor:
            optimizer.zero_grad()
            loss = (self.loss() + self.link.penalty()) / count
            loss.backward()
            return loss.detach()

        optimizer.step(objective)
