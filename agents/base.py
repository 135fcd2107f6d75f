"""What all offline agents share: their common options, and the checks before a fit."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from stagewise.agents.checkpoints import Checkpoints, OnCheckpoint
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.training import Training
from stagewise.core.devices import one_thread, resolve_device
from stagewise.core.doses import needs_arms
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.options import Feedback, Index, Options
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling


@dataclass(frozen=True, kw_only=True)
class Agent(Options):
    """A learner: a `Dataset` in, a policy out. Its fields are its hyperparameters."""

    # What a rule sees: this stage's covariates and the previous treatment, or everything so far.
    history: Literal["current", "full"] = "current"
    # "total" uses each patient's outcome alone, even if stage rewards were logged.
    feedback: Feedback = "total"
    # "auto" takes logged propensities if there are any, and otherwise estimates them.
    propensity: Literal["auto", "logged", "estimated"] = "auto"
    seed: Index = 0
    # Where networks train. Regressions, trees and `joint` run on the CPU regardless.
    device: str = "cpu"

    _imports: ClassVar[tuple[str, ...]] = ("sklearn.ensemble",)  # slow modules that a fit loads
    _takes: ClassVar[tuple[str, ...]] = ("arms",)  # and "doses", if it defines `_fit_doses`

    def fit(self, data: Dataset, on_checkpoint: OnCheckpoint | None = None) -> FittedPolicy:
        """Learn a policy. The same data and seed give the same one.

        An agent that takes gradient steps calls `on_checkpoint(step, policy)` ten times on the way.
        """
        name = type(self).__name__
        if not isinstance(data, Dataset):
            raise StagewiseError(f"{name}.fit takes a Dataset, not {type(data).__name__}.")
        if self.propensity == "logged" and data.propensities is None:
            raise StagewiseError("propensity='logged', but the dataset has no propensities.")
        require_actions(self, data.doses is not None)
        resolve_device(self.device)
        data.check_positivity(self._pools_stages())
        with one_thread(), torch.enable_grad():
            training = (DoseTraining if data.doses else Training)(data, self)
            training.checkpoints = Checkpoints(on_checkpoint)
            if isinstance(training, DoseTraining):
                return self._fit_doses(training)
            return self._fit(training)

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


def require_actions(agent: Any, doses: bool) -> None:
    """Refuse a kind of action that a built-in agent cannot take, and say what to do instead."""
    name = type(agent).__name__
    if doses and "doses" not in agent._takes:
        raise needs_arms(name, ", or take an agent for doses, such as auto, q-learning or td3-bc")
    if not doses and "arms" not in agent._takes:
        raise NotApplicableError(
            f"{name} is for continuous doses, not for a choice among arms. Take an agent for arms, "
            "such as auto, cql or ppo."
        )
