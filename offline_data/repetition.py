"""Whether a behaviour that seems certain repeats itself, or has drawn its treatments unseen."""

import functools
import itertools
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.core.actions import Actions
from stagewise.core.doses import Doses
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, guarded
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs import Simulator
from stagewise.offline_data.behaviors import make_behavior, names_code

_FEWEST, _MOST = 256, 100_000  # decisions to ask for again; a small log is gone through repeatedly

Course = list[tuple[Observation, Tensor]]  # what some patients showed and got, stage by stage


class Witnessed(Policy):
    """A behaviour whose decisions are kept, so that it can be asked for them again."""

    _trusted = True

    def __init__(self, policy: Policy) -> None:
        self._original, self._policy = policy, guarded(policy)
        self._courses, self._decisions = list[Course](), 0
        self._stand_in_for(policy)

    def _check_problem(self, simulator: Any) -> None:
        self._original._check_problem(simulator)

    def to(self, device: torch.device) -> Self:
        self._policy = self._policy.to(device)
        return self

    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        if observation.stage == 0 and self._decisions < _MOST:
            self._courses.append([])
            memory = (self._courses[-1], None)
        course, own = memory or (None, None)
        choice, own = self._policy.act(observation, own)
        if course is not None:
            course.append(map_tensors(torch.clone, (observation, choice)))
            self._decisions += len(observation)
        return choice, None if course is None and own is None else (course, own)

    def repeats_itself(self) -> bool:
        """With the patients in other places, since a generator may start anew with each batch."""
        asked = 0
        for number, course in enumerate(itertools.cycle(self._courses)):
            if asked >= max(self._decisions, _FEWEST):
                break
            memory, shift = None, 1 + number // len(self._courses)
            moved = map_tensors(functools.partial(torch.roll, shifts=shift, dims=0), course)
            for seen, choice in moved:
                with torch.no_grad():
                    again, memory = self._policy.act(seen, memory)
                first, second = (as_probabilities(own, seen).float() for own in (choice, again))
                if not first.allclose(second, rtol=0, atol=1e-2, equal_nan=True):
                    return False
                asked += len(seen)
        return True


def witnessed(behavior: Any, simulator: Simulator, actions: Actions) -> Policy:
    """The behaviour's policy. Our own never draw, and a dose that is certain has no density."""
    policy = make_behavior(behavior, simulator)
    is_ours = isinstance(behavior, str) and not names_code(behavior)
    return policy if is_ours or isinstance(actions, Doses) else Witnessed(policy)


def is_believed(policy: Policy, propensities: Tensor) -> bool:
    """Whether any 1 among the `propensities` that it logged is true."""
    if isinstance(policy, Witnessed) and (propensities == 1).any():
        return policy.repeats_itself()
    return True
