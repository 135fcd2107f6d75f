"""A wrapped environment as the problem that a policy meets outside its wrappers."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.actions import Actions, Arms
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.outside_models.layers import known_as, rescales, stacks_of
from stagewise.envs.stepped.lanes import Infos, as_array, column, lanes_of
from stagewise.envs.stepped.patients import patients_of
from stagewise.envs.stepped.statistics import frozen, in_each_process
from stagewise.envs.wrappers import as_simulator, attribute_of, changing_layers


class Stepped:
    """The caller's own environment is stepped, since a copy of a wrapper may not do the same.

    Attributes:
        actions: those of the outermost wrapper.
        kind: the layout of the flat observations; None if a wrapper gives them another shape.
        covariates: how many of an observation's numbers are covariates. With another shape, all.
    """

    def __init__(self, env: Any) -> None:
        self.simulator, self.lanes = as_simulator(env), lanes_of(env)
        self.patients, self._stacks = patients_of(env), stacks_of(env)
        self.names = changing_layers(env) or [type(env).__name__]
        self.wrappers = frozenset(in_each_process(env, _names))
        self.actions = self._actions()
        self.measures = self.simulator.stepper.outline.measures
        self.kind = attribute_of(self._stacks[0][-1], "observation_kind")
        self.covariates = self.simulator.covariates
        space = self.lanes.observation_space
        if space.shape != (self.simulator.stepper.layout(self.kind).size,):
            self.kind, self.covariates = None, gym.spaces.flatdim(space)
        self._maskers = [_masker(stack) for stack in self._stacks]

    def _actions(self) -> Actions:
        space = self.lanes.action_space
        if isinstance(space, gym.spaces.Discrete):
            return Arms(int(space.n))
        # A wrapper that clips takes any number, so the range is that of the first layer with one.
        inner = (getattr(one, "single_action_space", one.action_space) for one in self._stacks[0])
        boxes = (box for box in inner if isinstance(box, gym.spaces.Box) and box.is_bounded())
        if not isinstance(space, gym.spaces.Box) or (box := next(boxes, None)) is None:
            raise StagewiseError(f"An environment needs Discrete or Box actions, not {space}.")
        doses, own = Doses(box.low.ravel(), box.high.ravel()), self.simulator.doses
        return own if own and own.fits(doses) else doses

    def as_actions(self, picked: Tensor) -> NDArray[Any]:
        """As the action space has them."""
        space = self.lanes.action_space
        if isinstance(self.actions, Arms):
            return picked.numpy() + space.start
        return picked.numpy().astype(space.dtype).reshape(len(picked), *space.shape)

    def allowed(self, infos: Infos) -> Tensor | None:
        """From the outermost `action_masks`, or else the infos. None allows everything."""
        if not isinstance(self.actions, Arms):
            return None
        masks: Any = column(infos, "action_mask")
        if all(masker is not None for masker in self._maskers):
            own = [as_array(masker.action_masks()) for masker in self._maskers]
            masks = np.concatenate([mask.reshape(-1, mask.shape[-1]) for mask in own])
        if masks is None or masks.shape[1:] != (self.actions.count,) or masks.all():
            return None
        return torch.from_numpy(masks.astype(np.bool_) | ~masks.any(axis=1, keepdims=True))

    @contextlib.contextmanager
    def in_use(self, note: str) -> Iterator[None]:
        """Say that it is stepped, and freeze its running statistics."""
        scaling = [layer for layer in self._stacks[0] if vars(layer).get("norm_reward") is True]
        with frozen(self.lanes.env) as keepers:
            if keepers:
                note += f" The running statistics of {', '.join(keepers)} are frozen meanwhile."
            if scaling:  # as in SB3's own evaluations, since it also clips them
                note += " Rewards are the problem's own, not as VecNormalize scales them."
            warnings.warn(
                f"The environment is stepped through {', '.join(self.names)}, which is far slower "
                f"than a batch of the bare problem, env.unwrapped. {note}",
                stacklevel=5,
            )
            try:
                for layer in scaling:
                    layer.norm_reward = False
                yield
            finally:
                for layer in scaling:
                    layer.norm_reward = True


def _names(layers: list[Any]) -> list[str]:
    return [type(layer).__name__ for layer in layers] + ["RescaleAction"] * any(
        map(rescales, layers)
    )


def _masker(stack: list[Any]) -> Any:
    """A wrapper's own masks count. So do those of our `VecEnv`, whose reset gives no infos."""
    inner = stack[-1:] if known_as(stack[-1]) == "SB3VecEnv" else []
    layers = (layer for layer in [*stack[:-1], *inner] if hasattr(type(layer), "action_masks"))
    return next(layers, None)
