"""A run's learning curve: its checkpoints, scored in the true simulator."""

import numbers
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import borrowed_global_rng
from stagewise.evaluation.benchmark.records.run import Checkpoint
from stagewise.evaluation.benchmark.run.forks import tell
from stagewise.evaluation.benchmark.run.scoring import fields_of
from stagewise.evaluation.rollouts.outcome import Evaluation

_MOST_POINTS = 1000


class Curve:
    """Scores checkpoints by `score`. The agent learns nothing from it, not even of a failure."""

    def __init__(self, score: Callable[[Any], Evaluation]) -> None:
        self._score = score
        self.points: list[Checkpoint] = []
        self.seconds = 0.0  # spent here, and not on the fit

    def add(self, step: int, policy: Any) -> None:
        """What the agent gets as `on_checkpoint`."""
        if (
            isinstance(step, bool)
            or not isinstance(step, numbers.Integral)
            or not 0 <= step < 2**63
        ):
            raise StagewiseError(
                f"on_checkpoint takes a whole number of steps first, then a policy; not {step!r}."
            )
        if len(self.points) == _MOST_POINTS:
            warnings.warn(f"Only the first {_MOST_POINTS:,} checkpoints are scored.", stacklevel=1)
            return
        start = time.perf_counter()
        try:
            with borrowed_global_rng(0), torch.no_grad():  # the fit's own draws are not disturbed
                found = self._score(policy)
        except Exception as error:
            warnings.warn(f"A checkpoint was not scored: {error}", stacklevel=1)
        else:
            self.points.append(Checkpoint.read(fields_of(found) | {"step": int(step)}))
            tell({"checkpoint": self.points[-1].stated()})
        self.seconds += time.perf_counter() - start
