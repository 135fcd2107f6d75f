"""What all offline agents share: their common options, and the checks before a fit."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import torch
from torch import Tensor

from stagewise.agents.checkpoints import Checkpoints, OnCheckpoint
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.tags import Tags
from stagewise.agents.training import Training
from stagewise.core.devices import in_float32, one_thread, repeatable, resolve_device
from stagewise.core.doses import needs_arms
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.utilities.options import Feedback, Index, Options
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Agent(Options):
    """A learner: a `Dataset` in, a policy out. Its fields are its hyperparameters.

    An option that cannot take effect on a log's kind of action is refused. One that another option
    leaves unused gets a warning instead, since a grid of settings may well hold both.

    Attributes:
        history: what a rule sees. `current` is this stage's covariates and the last treatment, and
            `full` is everything so far.
        feedback: `total` learns from each patient's return alone, even if stage rewards were
            logged. `stage` uses the stage rewards.
        propensity: where the logging policy's probabilities come from: `logged`, `estimated` from
            the log, or `auto`, which takes logged ones if there are any. A method that needs none
            warns that it has no effect.
        seed: fixes every random choice of the fit.
        device: where networks train: `cpu`, `cuda`, `mps` or `auto`. Regressions, trees and `joint`
            run on the CPU regardless.
    """

    history: Literal["current", "full"] = "current"
    feedback: Feedback = "total"
    propensity: Literal["auto", "logged", "estimated"] = "auto"
    seed: Index = 0
    device: str = "cpu"

    _tags: ClassVar[Tags] = Tags(imports=("sklearn.ensemble",))
    search_space: ClassVar[dict[str, Any]] = {}  # what `draw_trials` draws from

    def fit(self, data: Dataset, on_checkpoint: OnCheckpoint | None = None) -> FittedPolicy:
        """Learn a policy. The same data and seed give the same one.

        Args:
            data: the log, with n patients and T stages.
            on_checkpoint: a function of a step and the policy so far, for learning curves. An agent
                that takes gradient steps calls it ten times.
        """
        name = type(self).__name__
        if not isinstance(data, Dataset):
            raise StagewiseError(f"{name}.fit takes a Dataset, not {type(data).__name__}.")
        if self.propensity == "logged" and data.propensities is None:
            raise StagewiseError("propensity='logged', but the dataset has no propensities.")
        require_actions(self, data.doses is not None)
        self._check_options(data)
        resolve_device(self.device)
        data.check_positivity(self._pools_stages())
        with fitting():
            training = (DoseTraining if data.doses else Training)(data, self)
            training = self._near_the_log(training)
            training.checkpoints = Checkpoints(on_checkpoint)
            policy = (
                self._fit_doses(training)
                if isinstance(training, DoseTraining)
                else self._fit(training)
            )
        if self.propensity != "auto" and "propensities" not in training.info:
            warnings.warn(f"propensity has no effect, since {name} used none.", stacklevel=2)
        return policy

    def _idle(self, data: Dataset) -> dict[str, str]:
        """The options that cannot take effect on this kind of log, and why."""
        return {}

    def _switched_off(self) -> dict[str, str]:
        """The options that the values of the others leave unused, and why."""
        return {}

    def _check_options(self, data: Dataset) -> None:
        def given(reasons: dict[str, str]) -> Iterator[str]:
            for option, why in reasons.items():
                if (value := getattr(self, option)) != getattr(type(self), option):
                    yield f"{option}={value!r} has no effect on {type(self).__name__}: {why}."

        if idle := list(given(self._idle(data))):
            raise StagewiseError(f"{idle[0]} Leave it out.")
        for unused in given(self._switched_off()):
            warnings.warn(unused, stacklevel=3)

    def _near_the_log(self, training: Training) -> Training:
        """What to learn from, for a policy that goes no further than the log supports."""
        return training

    def _fit(self, training: Training) -> FittedPolicy:
        raise NotImplementedError

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        raise NotImplementedError

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.float().to(resolve_device(self.device))

    def _scaling(self, data: Dataset) -> Scaling:
        return Scaling.fit(data, pooled=self._pools_stages())

    def _pools_stages(self) -> bool:
        """Whether one model serves all stages, so that one stage's evidence counts at another."""
        return False


@contextlib.contextmanager
def fitting() -> Iterator[None]:
    """The settings of torch under which a fit gives the same policy each time."""
    with one_thread(), repeatable(), in_float32(), torch.enable_grad():
        yield


def fresh(learner: T) -> T:
    """A copy to fit, so that no earlier policy changes if the learner keeps a model on `self`."""
    try:
        return copy.deepcopy(learner)
    except Exception as error:
        raise StagewiseError(
            f"Each fit needs a copy of the learner, but copy.deepcopy failed: {error}. Make "
            "whatever cannot be copied inside fit, or define __deepcopy__."
        ) from error


def require_actions(agent: Any, doses: bool) -> None:
    """Refuse a kind of action that a built-in agent cannot take, and say what to do instead."""
    name = type(agent).__name__
    if doses and not agent._tags.doses:
        raise needs_arms(name, ", or take an agent for doses, such as auto, q-learning or td3-bc")
    if not doses and not agent._tags.arms:
        raise NotApplicableError(
            f"{name} is for continuous doses, not for a choice among arms. Take an agent for arms, "
            "such as auto, cql or ppo."
        )
