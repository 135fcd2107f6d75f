"""What a stochastic dosing policy returns: a distribution that is sampled from our own noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError

_ENDS = (2.0**-25, 1 - 2.0**-24)  # the least and the greatest uniform draw of a rollout
_CELLS, _SLACK = 16, 0.05  # of the integral that checks a density; and how far it may be from 1


def normal_quantile(chance: Tensor) -> Tensor:
    """Within 5.4 of 0. Unlike `torch.special.ndtri`, it runs on MPS and in kernels."""
    return math.sqrt(2) * (2 * chance - 1).clamp(2.0**-24 - 1, 1 - 2.0**-24).erfinv()


class DoseDistribution(ABC):
    """A distribution of d independent doses for each of n patients. Tensors are `[n, d]`."""

    within_range = True  # False has it treated as clipped, whatever its quantiles say

    @abstractmethod
    def quantile(self, chance: Tensor) -> Tensor:
        """The inverse of `cdf`. Rollouts sample by giving it uniform draws.

        Args:
            chance: `[n, d]` numbers from 0 to 1.
        """

    @abstractmethod
    def cdf(self, dose: Tensor) -> Tensor:
        """The chance of each dose being at most this.

        Args:
            dose: `[n, d]` doses.
        """

    @abstractmethod
    def log_density(self, dose: Tensor) -> Tensor:
        """`[n]` the logarithm of the joint density.

        Args:
            dose: `[n, d]` doses.
        """


@dataclass(frozen=True)
class UniformDoses(DoseDistribution):
    """Every dose in the range alike, for any number of patients."""

    doses: Doses

    def quantile(self, chance: Tensor) -> Tensor:
        return self.doses.from_unit(2 * chance - 1)

    def cdf(self, dose: Tensor) -> Tensor:
        return ((self.doses.to_unit(dose) + 1) / 2).clamp(0, 1)

    def log_density(self, dose: Tensor) -> Tensor:
        return _only_on(self.doses, dose, torch.full_like(dose[:, 0], -math.log(self.doses.volume)))


@dataclass(frozen=True)
class TruncatedNormal(DoseDistribution):
    """A normal distribution conditioned on the range, so that no dose needs clipping.

    Args:
        mean: `[n, d]`, or `[n]` for one dose, before truncation. It is clipped to the range.
        sd: the standard deviation before truncation: a number, `[d]` or `[n, d]`.
        doses: the range, such as `observation.doses`.
    """

    mean: Tensor
    sd: Tensor | float
    doses: Doses

    def __post_init__(self) -> None:
        mean = self.doses.shaped(self.mean, len(self.mean), "the mean")
        object.__setattr__(self, "mean", self.doses.clip(mean))
        if not isinstance(self.sd, Tensor):
            if not 0 < self.sd < math.inf:
                raise StagewiseError(f"sd must be a number above 0, not {self.sd!r}.")
        elif self.doses.count == 1:
            object.__setattr__(self, "sd", self.sd.reshape(-1, 1))

    def _ends(self) -> tuple[Tensor, Tensor]:
        low, high = self.doses.bounds(self.mean)
        return ndtr((low - self.mean) / self.sd), ndtr((high - self.mean) / self.sd)

    def quantile(self, chance: Tensor) -> Tensor:
        inside = torch.lerp(*self._ends(), chance)
        return self.doses.clip(self.mean + self.sd * normal_quantile(inside))

    def cdf(self, dose: Tensor) -> Tensor:
        below, through = self._ends()
        return ((ndtr((dose - self.mean) / self.sd) - below) / (through - below)).clamp(0, 1)

    def log_density(self, dose: Tensor) -> Tensor:
        below, through = self._ends()
        scale = (through - below) * self.sd * math.sqrt(2 * math.pi)
        logs = -((dose - self.mean) / self.sd).square() / 2 - scale.log()
        return _only_on(self.doses, dose, logs.sum(dim=1))


@dataclass(frozen=True)
class SquashedNormal(DoseDistribution):
    """tanh of a normal with `[n, d]` parameters, stretched over the range, as SAC's policy is."""

    mean: Tensor
    sd: Tensor
    doses: Doses

    def _standard(self, dose: Tensor) -> tuple[Tensor, Tensor]:
        unit = self.doses.to_unit(dose).clamp(-1 + 1e-7, 1 - 1e-7)
        return (unit.atanh() - self.mean) / self.sd, unit

    def quantile(self, chance: Tensor) -> Tensor:
        return self.doses.from_unit((self.mean + self.sd * normal_quantile(chance)).tanh())

    def cdf(self, dose: Tensor) -> Tensor:
        return ndtr(self._standard(dose)[0])

    def log_density(self, dose: Tensor) -> Tensor:
        standard, unit = self._standard(dose)
        scale = self.sd * math.sqrt(math.pi / 2) * (1 - unit.square())
        logs = (-standard.square() / 2 - scale.log()).sum(dim=1) - math.log(self.doses.volume)
        return _only_on(self.doses, dose, logs)


@dataclass(frozen=True)
class ClippedNormal(DoseDistribution):
    """A normal with `[n, d]` parameters, clipped to -1 to 1 and stretched over the range.

    What is clipped lies on a bound, and has no density there.
    """

    mean: Tensor
    sd: Tensor
    doses: Doses

    def quantile(self, chance: Tensor) -> Tensor:
        return self.doses.from_unit((self.mean + self.sd * normal_quantile(chance)).clamp(-1, 1))

    def cdf(self, dose: Tensor) -> Tensor:
        unit = self.doses.to_unit(dose)
        return ndtr((unit - self.mean) / self.sd).where(unit < 1, 1) * (unit >= -1)

    def log_density(self, dose: Tensor) -> Tensor:
        unit = self.doses.to_unit(dose)
        logs = (
            -((unit - self.mean) / self.sd).square() / 2 - (self.sd * math.sqrt(math.pi / 2)).log()
        )
        logs = logs.masked_fill(unit.abs() >= 1, math.nan).sum(dim=1) - math.log(self.doses.volume)
        return _only_on(self.doses, dose, logs)


@dataclass(frozen=True)
class OneMoreDose(DoseDistribution):
    """That of some `doses`, and of an independent `last` one."""

    doses: DoseDistribution
    last: DoseDistribution

    def quantile(self, chance: Tensor) -> Tensor:
        parts = (self.doses.quantile(chance[:, :-1]), self.last.quantile(chance[:, -1:]))
        return torch.cat(parts, dim=1)

    def cdf(self, dose: Tensor) -> Tensor:
        return torch.cat([self.doses.cdf(dose[:, :-1]), self.last.cdf(dose[:, -1:])], dim=1)

    def log_density(self, dose: Tensor) -> Tensor:
        return self.doses.log_density(dose[:, :-1]) + self.last.log_density(dose[:, -1:])


def _is_ours(choice: Any) -> bool:
    """Whether its density is known to be right."""
    if type(choice) is OneMoreDose:
        return _is_ours(choice.doses) and _is_ours(choice.last)
    return type(choice) in (UniformDoses, TruncatedNormal, SquashedNormal, ClippedNormal)


class TorchDistribution(DoseDistribution):
    """One of `torch.distributions` that has an inverse CDF, such as a `Normal`."""

    def __init__(self, distribution: Any) -> None:
        while isinstance(distribution, torch.distributions.Independent):
            distribution = distribution.base_dist
        self._distribution = distribution

    def _apply(self, method: str, values: Tensor) -> Tensor:
        shape = self._distribution.batch_shape
        try:
            found = getattr(self._distribution, method)(
                values[:, 0] if len(shape) == 1 == values.shape[1] else values
            )
        except NotImplementedError as error:
            raise StagewiseError(
                f"A {type(self._distribution).__name__} has no {method}, so it cannot be sampled "
                "from the simulator's noise. Return a Normal, or a stagewise TruncatedNormal."
            ) from error
        return found.detach().float().reshape(len(values), -1)

    def quantile(self, chance: Tensor) -> Tensor:
        return self._apply("icdf", chance.clamp(1e-7, 1 - 1e-7))

    def cdf(self, dose: Tensor) -> Tensor:
        return self._apply("cdf", dose)

    def log_density(self, dose: Tensor) -> Tensor:
        return self._apply("log_prob", dose).sum(dim=1)


def _only_on(doses: Doses, dose: Tensor, logs: Tensor) -> Tensor:
    """`[n]` log densities, with none outside a range."""
    return logs.masked_fill((doses.clip(dose.float()) != dose.float()).any(dim=1), -math.inf)


def density_on(doses: Doses, choice: Any, given: Tensor, among: Tensor) -> Tensor:
    """`[n]` the density of a policy's `choice` at the doses `given`, for the patients `among`.

    It is NaN for a patient whose doses have none, since they are certain or may be clipped to
    `doses`. The quantiles say where a distribution lies, whatever its density claims elsewhere.
    """
    if isinstance(choice, Tensor):
        return torch.full((len(given),), math.nan, dtype=torch.float64)
    least, most = (choice.quantile(torch.full_like(given, end).float()) for end in _ENDS)
    inside = (doses.clip(least) == least) & (doses.clip(most) == most)
    has_one = (inside & (least < most)).all(dim=1) & choice.within_range
    if _is_ours(choice):
        has_one &= ~(choice.log_density(least) + choice.log_density(most)).isnan()
        return choice.log_density(given).double().exp().where(has_one, math.nan)
    require_density(choice, given, has_one & among)
    nearest = given.float().clamp(least, most)
    density = choice.log_density(nearest).double().exp().nan_to_num(0, 0)
    return (density * (nearest == given.float()).all(dim=1)).where(has_one, math.nan)


def require_density(choice: Any, like: Tensor, among: Tensor | None) -> None:
    """Refuse a distribution whose density does not integrate to 1 over the doses that it gives.

    The integral is taken over the chance u, where the dose is `quantile(u)`. `like` is `[n, d]`.
    """
    if isinstance(choice, Tensor) or _is_ours(choice):
        return

    def dose_at(chance: float) -> Tensor:
        return choice.quantile(torch.full_like(like, chance).float())

    mass, step = 0, 0.2 / _CELLS
    for middle in ((cell + 0.5) / _CELLS for cell in range(_CELLS)):
        slopes = (dose_at(middle + step / 2) - dose_at(middle - step / 2)).double() / step
        mass += choice.log_density(dose_at(middle)).double().exp() * slopes.prod(dim=1) / _CELLS
    masses = torch.as_tensor(mass).nan_to_num()
    typical = float((masses if among is None else masses[among]).median())  # NaN if there is nobody
    if abs(typical - 1) > _SLACK:
        raise StagewiseError(
            f"The density of the policy's doses integrates to {typical:.2g}, not 1. Its "
            "log_density must be that of the doses which its quantile gives, after any squashing "
            "or scaling."
        )


def as_dose_choice(choice: Any, doses: Doses, patients: int) -> Any:
    """What a dosing policy returned, as `[n, d]` doses or a `DoseDistribution`."""
    if isinstance(choice, torch.distributions.Distribution):
        return TorchDistribution(choice)
    if isinstance(choice, DoseDistribution):
        return choice
    return doses.shaped(choice, patients, "a policy's output")


def median(choice: Any, like: Tensor) -> Tensor:
    """`[n, d]` the doses of a choice, or their medians. `like` has that shape."""
    return (
        choice
        if isinstance(choice, Tensor)
        else choice.quantile(torch.full_like(like, 0.5).float())
    )
