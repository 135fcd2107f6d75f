"""A Bayesian linear predictor for every stage, with coefficients that stages may share."""

import torch
from torch import Tensor

from stagewise.agents.joint.prior import DensePrior, Layout, SparsePrior

_SHARED_SHARE = 0.25  # the prior variance of a shared coefficient, as a share of a stage's own
_LEAST_REST = 0.02  # of a prediction that other patients account for: it bounds leaving one out


class Block:
    """f_t = X_t (shared + own_t), fitted to a Gaussian message from each patient and stage.

    `mean` and `variance`, `[T, n]`, describe f_t for each patient with that patient's own message
    left out. Everything else is computed from these, which is what keeps the fit from overfitting.
    """

    def __init__(self, inputs: Tensor, layout: Layout, pooled: bool, sparse: bool) -> None:
        self._prior = SparsePrior if sparse else DensePrior
        self._pooled = pooled and len(inputs) > 1
        self._use(inputs, layout)
        self.coefficients = torch.zeros_like(self._own.variances)
        self.mean = torch.zeros(inputs.shape[:2])
        self.variance = torch.stack([x.square() @ layout.scale.float() for x in inputs]) + 1e-12
        self._precision, self._shift = torch.zeros_like(self.mean), torch.zeros_like(self.mean)

    def _use(self, inputs: Tensor, layout: Layout) -> None:
        self.inputs = inputs  # [T, n, d]
        self._own = self._prior(layout, len(inputs))
        smaller = layout._replace(scale=layout.scale * _SHARED_SHARE)
        self._shared = self._prior(smaller, 1) if self._pooled else None

    def extend(self, inputs: Tensor, layout: Layout) -> None:
        """Go on with more columns after the present ones, keeping what has been learned."""
        before = (self._own, self._shared)
        self._use(inputs, layout)
        for old, new in zip(before, (self._own, self._shared), strict=True):
            if old and new:
                new.inherit(old)

    def update(self, precision: Tensor, shift: Tensor, step: float) -> None:
        """Move the messages exp(shift f - precision f^2 / 2) by `step`, and refit."""
        self._precision.lerp_(precision, step)
        self._shift.lerp_(shift, step)
        pairs = zip(self.inputs, self._precision, strict=True)
        gram = torch.stack([x.T @ (x * weight[:, None]) for x, weight in pairs]).double()
        moment = (self._shift[:, None] @ self.inputs).mT.double()
        covariance = self._solve(gram, moment).float()

        fitted = (self.inputs @ self.coefficients.float()[:, :, None])[:, :, 0]
        pairs = zip(self.inputs, covariance, strict=True)
        spread = torch.stack([((x @ c) * x).sum(dim=1) for x, c in pairs]).clamp(min=1e-12)
        rest = (1 - self._precision * spread).clamp(min=_LEAST_REST)
        self.mean, self.variance = (fitted - spread * self._shift) / rest, spread / rest

    def rescale(self, factor: Tensor) -> None:
        """Multiply f by `factor`."""
        self.mean, self.variance = self.mean * factor, self.variance * factor**2
        self._precision, self._shift = self._precision / factor**2, self._shift / factor
        self.coefficients = self.coefficients * factor
        for prior in filter(None, (self._own, self._shared)):
            prior.rescale(factor)

    def strict_mean(self) -> Tensor:
        """`mean`, also without each patient's say in which coefficients a sparse prior keeps.

        The fit does better without this correction, but would flatter itself against another's.
        """
        pulled = zip(self.inputs, self._reach.float(), self._own.missed.float(), strict=True)
        more = torch.stack([(x @ reach).square() @ missed for x, reach, missed in pulled])
        rest = 1 / (1 + self._precision * self.variance)
        pull = self._shift - self._precision * self.mean
        return self.mean - more * pull / (rest - self._precision * more).clamp(min=_LEAST_REST)

    def _solve(self, gram: Tensor, moment: Tensor) -> Tensor:
        """Set the posterior mean, update the priors, and return the posterior covariance."""
        centre = self._own.means + (self._shared.means if self._shared else 0)
        moment = moment - gram @ centre[:, :, None]  # from here on, offsets from the prior means
        own_covariance = covariance = _posterior(gram, self._own.variances)
        # How all of a stage's coefficients move with each one.
        self._reach = own_covariance / own_covariance.diagonal(dim1=1, dim2=2)[:, None]
        own = own_covariance @ moment
        shared = torch.zeros_like(own[0])
        if self._shared is not None:
            moved = own_covariance @ gram  # how much of a shared change each stage would undo
            passed = moved / self._own.variances[:, :, None]
            shared_covariance = _posterior(passed.sum(dim=0, keepdim=True), self._shared.variances)
            shared = shared_covariance[0] @ (own / self._own.variances[:, :, None]).sum(dim=0)
            own = own - moved @ shared
            cross = moved @ shared_covariance
            own_covariance = own_covariance + cross @ moved.mT
            covariance = own_covariance + shared_covariance - cross - cross.mT
            _teach(self._shared, shared[None], shared_covariance)
        _teach(self._own, own, own_covariance)
        self.coefficients = centre + (own + shared)[:, :, 0]
        return covariance


def _posterior(gram: Tensor, variances: Tensor) -> Tensor:
    precision = gram + torch.diag_embed(1 / variances + 1e-6 * gram.diagonal(dim1=1, dim2=2))
    return torch.cholesky_inverse(torch.linalg.cholesky(precision))


def _teach(prior: DensePrior, offset: Tensor, covariance: Tensor) -> None:
    precision = 1 / covariance.diagonal(dim1=1, dim2=2)
    information = (precision - 1 / prior.variances).clamp(min=0)
    prior.update(offset[:, :, 0] * precision + prior.means * information, information)
