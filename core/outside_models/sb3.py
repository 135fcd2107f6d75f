"""The models of Stable-Baselines3 and sb3-contrib as policies."""

from collections.abc import Callable
from typing import Any, get_args

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import within
from stagewise.core.observation import (
    FlatLayout,
    Observation,
    ObservationKind,
    WrappedObservation,
    flatten,
)
from stagewise.core.outside_models.calling import evaluating
from stagewise.core.outside_models.flat import FlatModel, Inputs, Network, kept_within
from stagewise.core.outside_models.gymnasium import follow
from stagewise.core.outside_models.sampling import Gaussian, as_arms, confirmed
from stagewise.core.utilities.reachable import reachable

_REMEDY = (
    "Pass as_policy(model, normalizer=vec_normalize) or as_policy(model, env=wrapped_env); or "
    "normalizer=False if it really takes raw observations."
)


class SB3Policy(FlatModel):
    """A model, or its `policy` alone. It acts by its own `predict`."""

    _trusted = True

    def __init__(self, model: Any, stochastic: bool, inputs: Inputs) -> None:
        self._model, self._network = model, getattr(model, "policy", model)
        if not hasattr(self._network, "set_training_mode"):
            raise StagewiseError(f"A {type(model).__name__} does not act. Pass the model.")
        actions, observations = model.action_space, model.observation_space
        if not isinstance(actions, gym.spaces.Discrete | gym.spaces.Box) or not isinstance(
            observations, gym.spaces.Box
        ):
            raise StagewiseError(
                f"The model has {type(observations).__name__} observations and "
                f"{type(actions).__name__} actions. Pass one with Box observations and Discrete or "
                "Box actions, or a Policy."
            )
        env = inputs.env if inputs.env is not None else getattr(model, "env", None)
        if inputs.env is None and inputs.normalizer is not None and hasattr(env, "normalize_obs"):
            env = vars(env)["venv"]  # the one that was passed takes its place
        chain = follow(env)
        actor = getattr(self._network, "actor", None)
        stochastic &= hasattr(self._network, "get_distribution") or hasattr(actor, "action_dist")
        self._box = (
            Doses(actions.low, actions.high) if isinstance(actions, gym.spaces.Box) else None
        )
        super().__init__(
            observations.shape, int(getattr(actions, "n", 0)), stochastic, inputs, chain
        )
        self._maskable = any("maskable" in cls.__module__ for cls in type(self._network).__mro__)
        shaped = any(not step.action_range for step in chain.steps)
        self._unchecked = inputs.env is not False and inputs.normalizer is None and not shaped

    def _run(self, network: Network, seen: Observation, memory: Any) -> tuple[Any, Any]:
        if self._unchecked and seen.stage == 0:
            if not isinstance(seen, WrappedObservation):
                self._check_signs()
                self._check_last_observations(seen)
            elif seen.kind and seen.raw.equal(flatten(seen, seen.kind)):  # they are in our form
                self._check_last_observations(seen)
        return super()._run(network, seen, memory)

    def _check_signs(self) -> None:
        """Refuse a model whose normaliser or wrappers seem to have been left behind."""
        model, space = self._model, self._model.observation_space
        original = getattr(model, "_last_original_obs", None)
        # Off-policy models keep such a copy in any case; the others only under VecNormalize.
        was_wrapped = original is not None and not hasattr(model, "replay_buffer")
        lost = was_wrapped and model.get_vec_normalize_env() is None
        if lost and model._last_obs is None:  # otherwise that tells whether it changed them
            raise StagewiseError(f"The model was trained under VecNormalize. {_REMEDY}")
        if np.isfinite(space.low).any() or np.isfinite(space.high).any():
            raise StagewiseError(
                "The model's observation space has bounds and ours has none, so it was trained "
                f"behind a wrapper or on another problem. {_REMEDY}"
            )

    def _check_last_observations(self, seen: Observation) -> None:
        last, layout = getattr(self._model, "_last_obs", None), FlatLayout.like("current", seen)
        shapes = [(FlatLayout.like(kind, seen).size,) for kind in get_args(ObservationKind)]
        if last is None or last.shape[1:] not in shapes:
            return  # if it does not fit, the first stage will say so
        stage, treatment = last[:, layout.stage], last[:, layout.treatment]
        ours: Any
        if seen.compact_stage:
            stages = stage * seen.horizon
            ours, first = np.allclose(stages, stages.round().clip(0), atol=1e-2), stage[:, 0] == 0
        else:
            ours = np.isin(stage, (0, 1)).all() and (stage.sum(axis=1) == 1).all()
            first = stage[:, 0]
        if seen.arms:
            ours &= np.isin(treatment, (0, 1)).all() and (treatment.sum(axis=1) == 1 - first).all()
        if not ours:
            raise StagewiseError(
                "The model's last training observations are not this problem's: they were "
                f"normalised or wrapped, or have another layout. {_REMEDY}"
            )

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if observation.doses is not None:
            return self._dose(observation, memory)
        allowed = self._allowed(observation)
        masks = {}
        if self._maskable and allowed is not None:
            masks = {"action_masks": allowed.cpu().numpy()}

        def chosen(inputs: Tensor, state: Any) -> tuple[Tensor, Any]:
            own, after = self._chosen(
                inputs, state, lambda: [self._arms(inputs, state, masks)], masks
            )
            if allowed is None or self._maskable:
                return as_arms(own), after
            return kept_within(as_arms(own), self._forward(inputs, state)[0], allowed), after

        return self._run(chosen, observation, memory)

    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        doses, box = observation.doses, self._box
        assert doses and box
        if box.count != doses.count:
            raise StagewiseError(
                f"The model gives {box.count} doses, but this problem has {doses}."
            )
        if not (self._span(observation) or box.fits(doses)):
            raise StagewiseError(
                f"The model's action space is {box}, but this problem has {doses}. Pass "
                f"as_policy(model, action_range={_pair(box)}) to stretch the one over the other, "
                f"as RescaleAction does; or action_range={_pair(doses)} if its actions are doses."
            )

        def chosen(inputs: Tensor, state: Any) -> tuple[Any, Any]:
            return self._chosen(inputs, state, lambda: [self._gaussian(inputs, state, box)], {})

        def to_doses(unit: Tensor) -> Tensor:
            return self._scaled(box.from_unit(unit), observation)

        found, memory = self._run(chosen, observation, memory)
        if isinstance(found, Tensor):
            return self._scaled(found, observation), memory
        return found.of_doses(to_doses, doses), memory

    def _chosen(
        self, inputs: Tensor, state: Any, candidates: Callable[[], list[Any]], masks: dict[str, Any]
    ) -> tuple[Any, Any]:
        """Its actions or their distribution, and its next state."""
        rows, after = inputs.cpu().numpy(), None

        def predict() -> Tensor:
            nonlocal after
            actions, after = self._model.predict(
                rows, state, deterministic=not self._stochastic, **masks
            )
            return torch.as_tensor(actions)

        with evaluating(self._network):
            if not self._stochastic:
                return predict(), after
            finish = self._box.from_unit if self._box else torch.clone
            return confirmed(candidates(), predict, self._network.device, finish), after

    def _arms(self, inputs: Tensor, state: Any, masks: dict[str, Any]) -> Any:
        return _distribution(self._network, self._placed(inputs), state, **masks)[0].distribution

    def _gaussian(self, inputs: Tensor, state: Any, box: Doses) -> Gaussian:
        network, inputs = self._network, self._placed(inputs)
        if hasattr(network, "get_distribution"):
            normal = _distribution(network, inputs, state)[0].distribution
        else:
            *parameters, keywords = network.actor.get_action_dist_params(inputs)
            normal = network.actor.action_dist.proba_distribution(
                *parameters, **keywords
            ).distribution
        if network.squash_output:
            return Gaussian(normal.mean, normal.stddev, squashed=True)
        low, high = box.bounds(normal.mean)
        return Gaussian(box.to_unit(normal.mean), 2 * normal.stddev / (high - low), squashed=False)

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        with evaluating(self._network):
            return _scores(self._network, self._placed(inputs), memory)

    def _placed(self, inputs: Tensor) -> Tensor:
        return inputs.float().to(self._network.device)

    def _allowed(self, seen: Observation) -> Tensor | None:
        given = super()._allowed(seen)
        try:
            return within(self._trained_mask(seen), given) if self._maskable else given
        except StagewiseError:  # the user's mask stands in for one that cannot be redone
            if self._inputs.action_mask is None:
                raise
            return given

    def _trained_mask(self, seen: Observation) -> Tensor | None:
        masker = type(self._chain.masker).__name__
        if self._chain.masker is None or masker in getattr(seen, "wrappers", ()):
            return seen.allowed
        everything = torch.ones(1, seen.arms, dtype=torch.bool, device=seen.covariates.device)
        kinds, which = (
            (everything if seen.allowed is None else seen.allowed)
            .cpu()
            .unique(dim=0, return_inverse=True)
        )
        masks = np.stack([_wrapped_mask(self._chain.masker, kind.numpy()) for kind in kinds])
        return torch.from_numpy(masks)[which].to(everything.device).expand(len(seen), -1)


def _pair(doses: Doses) -> str:
    ends = (own[0] if len({*own}) == 1 else [*own] for own in (doses.low, doses.high))
    return str(tuple(ends))


def _scores(network: Any, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
    if hasattr(network, "q_net"):
        return network.q_net(inputs), None
    if hasattr(network, "quantile_net"):
        return network.quantile_net(inputs).mean(dim=1), None
    if hasattr(network, "get_distribution"):
        distribution, memory = _distribution(network, inputs, memory)
        return distribution.distribution.logits, memory
    if hasattr(network, "action_net"):  # ARS
        return network.action_net(
            network.extract_features(inputs, network.features_extractor)
        ), None
    raise StagewiseError(
        f"A {type(network).__name__} has neither action values nor an action distribution. Pass "
        "the whole model, or a Policy that calls its predict."
    )


def _distribution(network: Any, inputs: Tensor, state: Any, **masks: Any) -> tuple[Any, Any]:
    """An LSTM's `state` may be tensors, or arrays as `predict` has it."""
    if not hasattr(network, "lstm_actor"):
        return network.get_distribution(inputs, **masks), None
    layers, _, hidden = network.lstm_hidden_state_shape
    state = state or (inputs.new_zeros(layers, len(inputs), hidden),) * 2
    state = tuple(torch.as_tensor(part).to(inputs) for part in state)
    return network.get_distribution(inputs, state, inputs.new_zeros(len(inputs)))


class _StandIn:
    """All that a mask function may ask of an environment, if it is to work for a whole batch."""

    def __init__(self, allowed: Any) -> None:
        self.unwrapped, self.action_space = self, gym.spaces.Discrete(len(allowed))
        self.action_masks = allowed.copy

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self, name)


def _wrapped_mask(masker: Any, allowed: Any) -> Any:
    """What sb3-contrib's `ActionMasker` makes of the problem's own mask."""
    function = getattr(masker, "_action_mask_fn", None)
    refusal = StagewiseError(
        f"The model was trained with masks from {type(masker).__name__} that depend on its "
        "environment's state. Pass as_policy(model, action_mask=function), with a function from "
        "an Observation to [n, arms] booleans."
    )
    if function is None or any(isinstance(thing, gym.Env) for thing in reachable(function)):
        raise refusal
    try:
        return np.asarray(function(_StandIn(allowed)), dtype=np.bool_).reshape(len(allowed))
    except AttributeError as error:
        raise refusal from error
