"""The models of Stable-Baselines3 and sb3-contrib as policies."""

from typing import Any, get_args

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import within
from stagewise.core.observation import Observation, ObservationKind
from stagewise.core.outside_models.flat import FlatModel, Inputs
from stagewise.core.outside_models.gymnasium import follow
from stagewise.core.utilities.reachable import reachable

_REMEDY = (
    "Pass as_policy(model, normalizer=vec_normalize) or as_policy(model, env=wrapped_env); or "
    "normalizer=False if it really takes raw observations."
)


class SB3Policy(FlatModel):
    """A model, or its `policy` alone."""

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
        self._unchecked = not self._transforms and inputs.normalizer is None
        if self._unchecked:
            self._check_signs()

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

    def _check_problem(self, simulator: Any) -> None:
        super()._check_problem(simulator)
        last = getattr(self._model, "_last_obs", None)
        if not self._unchecked or last is None:
            return
        layout = simulator._layout("current")
        if last.shape[1:] not in ((simulator._layout(k).size,) for k in get_args(ObservationKind)):
            return  # the first stage will say that it does not fit
        stage, treatment = last[:, layout.stage], last[:, layout.treatment]
        ours: Any
        if simulator._compact:
            stages = stage * simulator.horizon
            ours, first = np.allclose(stages, stages.round().clip(0), atol=1e-2), stage[:, 0] == 0
        else:
            ours = np.isin(stage, (0, 1)).all() and (stage.sum(axis=1) == 1).all()
            first = stage[:, 0]
        if simulator.arms:
            ours &= np.isin(treatment, (0, 1)).all() and (treatment.sum(axis=1) == 1 - first).all()
        if not ours:
            raise StagewiseError(
                "The model's last training observations are not this problem's: they were "
                f"normalised or wrapped, or have another layout. {_REMEDY}"
            )

    def _forward(self, inputs: Tensor, memory: Any) -> tuple[Tensor, Any]:
        network, inputs = self._network, inputs.float().to(self._network.device)
        training = network.training
        network.set_training_mode(False)
        try:
            if self._box is None:
                return _scores(network, inputs, memory)
            return _actions(network, inputs, memory, self._stochastic)
        finally:
            network.set_training_mode(training)

    def _dose(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        doses, box, squashed = observation.doses, self._box, self._network.squash_output
        assert doses and box
        if box.count != doses.count:
            raise StagewiseError(
                f"The model gives {box.count} doses, but this problem has {doses}."
            )

        def to_doses(actions: Tensor) -> Tensor:
            return self._scaled(box.from_unit(actions) if squashed else actions, doses, box)

        found, memory = self._run(self._forward, observation, memory)
        if self._stochastic:
            mean, sd = found.chunk(2, dim=1)
            return self._normal(mean, sd, squashed, to_doses, doses), memory
        return to_doses(found if squashed else box.clip(found)), memory

    def _allowed(self, seen: Observation) -> Tensor | None:
        given = super()._allowed(seen)
        try:
            return within(self._trained_mask(seen), given) if self._maskable else given
        except StagewiseError:  # the user's mask stands in for one that cannot be redone
            if self._inputs.action_mask is None:
                raise
            return given

    def _trained_mask(self, seen: Observation) -> Tensor | None:
        if self._chain.masker is None:
            return seen.allowed
        everything = torch.ones(1, seen.arms, dtype=torch.bool, device=seen.covariates.device)
        kinds, which = (
            (everything if seen.allowed is None else seen.allowed)
            .cpu()
            .unique(dim=0, return_inverse=True)
        )
        masks = np.stack([_wrapped_mask(self._chain.masker, kind.numpy()) for kind in kinds])
        return torch.from_numpy(masks)[which].to(everything.device)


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


def _distribution(network: Any, inputs: Tensor, memory: Any) -> tuple[Any, Any]:
    if not hasattr(network, "lstm_actor"):
        return network.get_distribution(inputs), None
    layers, _, hidden = network.lstm_hidden_state_shape
    state = memory or (inputs.new_zeros(layers, len(inputs), hidden),) * 2
    return network.get_distribution(inputs, state, inputs.new_zeros(len(inputs)))


def _actions(network: Any, inputs: Tensor, memory: Any, stochastic: bool) -> tuple[Tensor, Any]:
    """Continuous actions before any scaling; or their normal's means, then standard deviations."""
    if hasattr(network, "get_distribution"):
        distribution, memory = _distribution(network, inputs, memory)
    elif stochastic:
        *parameters, keywords = network.actor.get_action_dist_params(inputs)
        distribution = network.actor.action_dist.proba_distribution(*parameters, **keywords)
    else:
        return network._predict(inputs, deterministic=True), None
    normal = distribution.distribution
    return (
        torch.cat([normal.mean, normal.stddev], dim=1) if stochastic else distribution.mode()
    ), memory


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
