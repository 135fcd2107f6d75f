"""Handing over the policy so far, at even intervals of a fit."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

OnCheckpoint = Callable[[int, Any], object]  # called with the steps so far, and a policy


def ends_a_tenth(step: int, steps: int, stride: int = 1) -> bool:
    """Whether the last `stride` steps, up to `step`, completed one of the tenths of a fit."""
    return 10 * step // steps > 10 * (step - stride) // steps


class Checkpoints(NamedTuple):
    """Where a fit's checkpoints go. By default they go nowhere, and none is made."""

    receiver: OnCheckpoint | None = None
    # What turns the offer of the loop that trains into a policy. Each caller adds its own part.
    finish: Callable[[Any], Any] = lambda policy: policy

    def through(self, convert: Callable[[Any], Any]) -> "Checkpoints":
        """For an inner loop, whose offers are first given to `convert`."""
        return self._replace(finish=lambda offer: self.finish(convert(offer)))

    def offer(self, step: int, steps: int, make: Callable[[], Any], stride: int = 1) -> None:
        """Call it after every `stride` of a fit's `steps`. Ten of the offers are taken."""
        if self.receiver and ends_a_tenth(step, steps, stride):
            self.receiver(step, self.finish(make()))


NOWHERE = Checkpoints()


def keyword_for(learn: Callable[..., Any], receiver: OnCheckpoint | None) -> dict[str, Any]:
    """`receiver` as the keyword for an agent's `fit` or `learn`, if that hands over checkpoints."""
    takes = receiver and "on_checkpoint" in inspect.signature(learn).parameters
    return {"on_checkpoint": receiver} if takes else {}
