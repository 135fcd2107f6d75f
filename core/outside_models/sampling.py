"""A model's distribution of actions, which is believed only while it gives the model's own draws.

Importance weights need the distribution, but libraries offer only draws. So we work it out, draw
from it as they do, and compare that with their draws from the same state of torch's generator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.distributions import ClippedNormal, SquashedNormal
from stagewise.core.doses import Doses


class Gaussian(NamedTuple):
    """A normal distribution of `[n, d]` outputs, squashed by a tanh or else clipped to -1 to 1."""

    mean: Tensor
    sd: Tensor
    squashed: bool

    def sample(self) -> Tensor:
        """As `torch.distributions.Normal` draws."""
        drawn = self.mean + self.sd * torch.randn_like(self.mean)
        return drawn.tanh() if self.squashed else drawn.clamp(-1, 1)

    def of_doses(self, to_doses: Callable[[Tensor], Tensor], doses: Doses) -> Any:
        """Its distribution after `to_doses`, which must be linear."""
        low, high = (to_doses(torch.full_like(self.mean[:1], end)) for end in (-1, 1))
        span = Doses(low[0].tolist(), high[0].tolist(), doses.names)
        return (SquashedNormal if self.squashed else ClippedNormal)(self.mean, self.sd, span)


def confirmed(
    candidates: list[Any],
    own_draws: Callable[[], Tensor],
    device: torch.device,
    finish: Callable[[Tensor], Tensor] = lambda draws: draws,
) -> Any:
    """The first candidate whose `sample`, after `finish`, is `own_draws`; or else those draws."""

    def rehearsed(draw: Callable[[], Tensor]) -> Tensor:
        gpus = [device] if device.type != "cpu" else []
        with torch.random.fork_rng(gpus, device_type=device.type if gpus else "cuda"):
            return draw()

    theirs = rehearsed(own_draws).cpu().double()
    for candidate in candidates:
        ours = finish(rehearsed(candidate.sample)).cpu().double()
        if ours.shape == theirs.shape and ours.allclose(theirs, rtol=1e-4, atol=1e-4):
            return candidate
    return own_draws()


def as_arms(found: Any) -> Tensor:
    """The probabilities of a confirmed `Categorical`, or the model's own draws."""
    return found if isinstance(found, Tensor) else found.probs
