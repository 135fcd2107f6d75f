"""What passes between a problem's dynamics, the simulator and everything that uses it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.costs import Limit
from stagewise.core.observation import Observation
from stagewise.core.utilities.docstrings import described_as


@described_as(Observation)
@dataclass(frozen=True, slots=True)
class TrueState(Observation):
    """The patients of a problem with a hidden state, as its dynamics and its oracle get them.

    Attributes:
        hidden: what `Dynamics.initial_hidden` or the last `Outcome.hidden` returned.
        reading: what was observed of `hidden`. It is `covariates`, unless those were replaced.
    """

    hidden: Any = None
    reading: Tensor | None = None


class Censoring(NamedTuple):
    """How a stage appears in a log. The patient goes on, and a policy is scored on all of it.

    Attributes:
        censored: `[n]` booleans: whose record stops in this stage, before its outcome is known.
        reward: `[n]` the part of the stage's reward that such a record shows; by default 0.
        duration: `[n]` how long each patient, censored or not, was followed in this stage. Give
            it if a longer stage is likelier to be censored, as with a survival time.
    """

    censored: Tensor
    reward: Tensor | None = None
    duration: Tensor | None = None


@dataclass(slots=True)
class Outcome:
    """Everything that one stage led to: what `Dynamics.advance` returns.

    Args:
        reward: `[n]` this stage's rewards.
        covariates: `[n, p]` at the next stage. A problem with a hidden state leaves them to
            `Dynamics.observe`. They are ignored after the last stage.
        ended: `[n]` booleans: whose episode terminates now. None if nobody's can.
        hidden: the next hidden state, if the problem has one.
        measures: `[n]` numbers or booleans by name, such as `{"adverse event": harmed}`. Each is
            summed over an episode, and reported beside the return.
        censoring: whose log stops here, as a `Censoring`.
        duration: `[n]` how long this decision held, if that varies. Logs and exports keep it.
    """

    reward: Tensor
    covariates: Any = None
    ended: Tensor | None = None
    _: KW_ONLY
    hidden: Any = None
    measures: Mapping[str, Tensor] = field(default_factory=dict)
    censoring: Censoring | None = None
    duration: Tensor | None = None


class StateTensors(NamedTuple):
    """All that a `State` holds of its patients. `Stepper.state` makes one of them again."""

    covariates: Tensor  # the true ones
    hidden: Any
    last_action: Tensor
    allowed: Tensor | None
    seen: Tensor  # the covariates that a policy gets


class State(NamedTuple):
    """A batch of patients as they are, and as a policy sees them.

    Attributes:
        truth: what the dynamics and the oracle get. It is a `TrueState` if the problem has a hidden
            state.
        observation: what a policy gets.
    """

    truth: Observation
    observation: Observation

    @property
    def tensors(self) -> StateTensors:
        """Its tensors alone, without the stage and the problem's sizes."""
        truth = self.truth
        return StateTensors(
            covariates=truth.covariates,
            hidden=getattr(truth, "hidden", None),
            last_action=truth.last_action,
            allowed=truth.allowed,
            seen=self.observation.covariates,
        )


@dataclass(slots=True)
class Step:
    """What one decision led to: what `Simulator.step` returns.

    Attributes:
        outcome: the dynamics' own `Outcome`, which has the stage's measures and censoring.
        state: the next one. Its `last_action` is the treatment that was really given.
        reward: `[n]` the stage's rewards.
        best: `[n]` what the oracle would have done.
        left: `[n]` whose episode ends early, now; None if nobody's can.
        truncated: `[n]` whom among those only a time limit stops; None before such a limit.
    """

    state: State
    reward: Tensor
    best: Tensor
    left: Tensor | None
    outcome: Outcome
    truncated: Tensor | None = None

    def cost(self, limit: Limit | None) -> Tensor:
        """`[n]` what it added to a limit's measure. It is 0 if the stage left that measure out.

        Args:
            limit: the problem's limit. None costs nothing.
        """
        cost = self.outcome.measures.get(limit.measure) if limit else None
        return torch.zeros_like(self.reward) if cost is None else cost.float()


class Visit(NamedTuple):
    """One patient's finished stage, as an environment keeps it for rendering."""

    covariates: NDArray[np.float32]
    allowed: NDArray[np.bool_]
    best: Any  # a treatment's index, or doses
    action: Any
    reward: float
    hidden: Any  # after the stage
    ended_early: bool
