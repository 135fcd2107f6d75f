"""Stable-Baselines3 learners, which interact with the environment instead of reading a log."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import torch

from stagewise.agents.base import require_actions
from stagewise.agents.checkpoints import Checkpoints, OnCheckpoint
from stagewise.agents.dosing.policies import DoseNetworkPolicy
from stagewise.agents.policies.critic import Units, numbered
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import FlatPolicy
from stagewise.agents.policies.layers import from_module
from stagewise.agents.registry import register
from stagewise.agents.tags import Tags
from stagewise.core.devices import in_float32, one_thread, repeatable, resolve_device
from stagewise.core.errors import StagewiseError, require
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Count, Index, Options, Positive, Probability

# A discount looks 1 / (1 - gamma) stages ahead: so many in episodes of up to so many stages.
_LEAST_SIGHT, _SHORT = 2, 20
_LARGEST_REWARD = 100.0  # once scaled; it matters only until the returns have begun to vary


@dataclass(frozen=True, kw_only=True)
class OnlineAgent(Options, ABC):
    """A learner on the `online` track. It is handed a vector environment and nothing else.

    It divides the rewards by the spread of the returns so far, so their units do not matter.

    Attributes:
        steps: the environment steps to ask for. `policy.info["steps"]` has the number really used.
        environments: how many patients a study's vector environment steps at once.
        hidden: the width of the two hidden layers.
        learning_rate: the first step size, which falls towards zero along a line.
        gamma: the discount. Where a treatment's effect is mostly immediate, a low one removes much
            noise for little bias. By default it is 0.5, which looks two stages ahead. Beyond 20
            stages it looks one further for every two more, since a drug's harm may come at once and
            its benefit much later.
        seed: fixes the networks' first weights and the exploration.
        device: where the networks train: `cpu`, `cuda`, `mps` or `auto`.
    """

    steps: Count = 100_000
    environments: Count = 64
    hidden: Count = 64
    learning_rate: Positive = 2e-3
    gamma: Probability | None = None
    seed: Index = 0
    device: str = "cpu"

    _tags: ClassVar[Tags] = Tags(online=True, library="stable_baselines3")
    search_space = {
        "learning_rate": (0.0001, 0.005, "log"),
        "gamma": [None, None, 0.9, 0.99],
        "hidden": [64, 128, 256],
    }

    @abstractmethod
    def _model(self, sb3: ModuleType, env: Any, **common: Any) -> Any: ...

    @abstractmethod
    def _networks(self, policy: Any) -> list[torch.nn.Module]:
        """The modules that lead from an observation to a score for each arm, or to doses."""

    def _critics(self, policy: Any) -> list[torch.nn.Module] | None:
        """Its Q-functions, if it learns any. There are none to add where they are the policy."""
        return None

    def learn(self, env: Any, on_checkpoint: OnCheckpoint | None = None) -> FittedPolicy:
        """Learn a policy by interacting with a vector environment.

        Args:
            env: what `gym.make_vec("stagewise/DTR-v0", ...)` returns, without wrappers.
            on_checkpoint: a function of the environment's steps and the policy so far. It is called
                ten times.
        """
        sb3 = require(self._tags.library, "rl")
        if not hasattr(env, "to_sb3"):
            raise StagewiseError(
                f"{type(self).__name__}.learn takes the environment that gym.make_vec gives, "
                f"without wrappers, not {type(env).__name__}."
            )
        require_actions(self, env.doses is not None)
        if self.environments not in (OnlineAgent.environments, env.num_envs):
            raise StagewiseError(
                f"{type(self).__name__} cannot use environments={self.environments}: this vector "
                f"environment steps {env.num_envs} patients. Leave it out."
            )
        seed = derive_seed(self.seed, "sb3") % 2**31
        with one_thread(), repeatable(), in_float32(), borrowed_global_rng(seed):
            model = self._model(
                sb3,
                _scale_free(sb3, env.to_sb3(rescale=True), self._discount(env)),
                learning_rate=lambda remaining: self.learning_rate * max(remaining, 0.02),
                gamma=self._discount(env),
                policy_kwargs={"net_arch": [self.hidden] * 2, "activation_fn": torch.nn.ReLU},
                seed=seed,
                device=resolve_device(self.device),
            )
            model.set_logger(sb3.common.logger.Logger(None, []))  # the default makes a folder
            checkpoints = Checkpoints(on_checkpoint)

            def after_step(*_: Any) -> bool:
                checkpoints.offer(
                    model.num_timesteps, self.steps, lambda: self._policy(model, env), env.num_envs
                )
                return True

            model.learn(self.steps, after_step)
        return self._policy(model, env)

    def _discount(self, env: Any) -> float:
        sight = _LEAST_SIGHT + max(env.horizon - _SHORT, 0) / 2
        return 1 - 1 / sight if self.gamma is None else self.gamma

    def _policy(self, model: Any, env: Any) -> FittedPolicy:
        unit = float(model.get_env().ret_rms.var) ** 0.5
        config = {
            "horizon": env.horizon,
            "labels": env.doses.names
            if env.doses
            else list(map(str, range(env.single_action_space.n))),
            "covariate_names": [f"x{column + 1}" for column in range(env.covariates)],
            "observation": env.observation_kind,
            "info": {
                "agent": type(self).__name__,
                "feedback": "online",
                "steps": model.num_timesteps,
                "gamma": model.gamma,
                "reward unit": unit,
            },
        }
        tensors = from_module(torch.nn.Sequential(*self._networks(model.policy)))
        if (critics := self._critics(model.policy)) is not None:
            levels: list[float | None] = [0.0] * env.horizon
            units = Units(unit=unit, levels=levels, gamma=model.gamma, feedback=env._feedback)
            config["critic"], tensors = units.stated(), tensors | numbered(from_module, critics)
        tensors = {name: tensor.clone() for name, tensor in tensors.items()}
        if env.doses:
            config |= {"doses": vars(env.doses), "tanh": model.policy.squash_output}
            return DoseNetworkPolicy(config, tensors)
        return FlatPolicy(config, tensors)


def _scale_free(sb3: ModuleType, env: Any, gamma: float) -> Any:
    """The environment, with its rewards in standard deviations of the discounted returns so far."""
    scaled = sb3.common.vec_env.VecNormalize(
        env, norm_obs=False, clip_reward=_LARGEST_REWARD, gamma=gamma, epsilon=1e-30
    )
    scaled.ret_rms.var = 0.0  # SB3 starts from a guess of 1, which is in the rewards' own units
    return scaled


@register("ppo")
@dataclass(frozen=True, kw_only=True)
class PPO(OnlineAgent):
    """Proximal policy optimisation: maximise the clipped surrogate of the advantage.

    Source: Schulman, Wolski, Dhariwal, Radford and Klimov (2017), "Proximal Policy Optimization
    Algorithms".
    """

    _tags = OnlineAgent._tags.but(doses=True)

    def _model(self, sb3: ModuleType, env: Any, **common: Any) -> Any:
        stages = max(2, min(2048, self.steps) // env.num_envs)
        batch = stages * env.num_envs // (4 if env.num_envs % 4 == 0 else 1)
        return sb3.PPO("MlpPolicy", env, n_steps=stages, batch_size=batch, n_epochs=4, **common)

    def _networks(self, policy: Any) -> list[torch.nn.Module]:
        return [policy.mlp_extractor.policy_net, policy.action_net]


def _replay_settings(steps: int, environments: int) -> dict[str, int]:
    """What the agents with a replay buffer share. The buffer keeps every step."""
    return {
        "buffer_size": max(steps, environments),
        "learning_starts": min(1000, steps // 4),
        "batch_size": 256,
    }


@register("dqn-online")
@dataclass(frozen=True, kw_only=True)
class OnlineDQN(OnlineAgent):
    """Deep Q-learning with epsilon-greedy exploration and a replay buffer. See `DQN`."""

    def _model(self, sb3: ModuleType, env: Any, **common: Any) -> Any:
        return sb3.DQN(
            "MlpPolicy",
            env,
            **_replay_settings(self.steps, env.num_envs),
            train_freq=1,
            gradient_steps=max(1, env.num_envs // 32),
            target_update_interval=2000,
            exploration_fraction=0.5,
            exploration_final_eps=0.3,
            **common,
        )

    def _networks(self, policy: Any) -> list[torch.nn.Module]:
        return [policy.q_net]

    def _critics(self, policy: Any) -> list[torch.nn.Module]:
        return []


@register("sac")
@dataclass(frozen=True, kw_only=True)
class SAC(OnlineAgent):
    """Soft actor-critic, for doses: maximise the value plus the policy's entropy.

    Source: Haarnoja, Zhou, Abbeel and Levine (2018), "Soft Actor-Critic: Off-Policy Maximum Entropy
    Deep Reinforcement Learning with a Stochastic Actor".
    """

    _tags = OnlineAgent._tags.but(arms=False, doses=True)

    def _model(self, sb3: ModuleType, env: Any, **common: Any) -> Any:
        return sb3.SAC(
            "MlpPolicy",
            env,
            **_replay_settings(self.steps, env.num_envs),
            gradient_steps=max(1, env.num_envs // 64),
            tau=0.02,
            ent_coef="auto_0.1",
            **common,
        )

    def _networks(self, policy: Any) -> list[torch.nn.Module]:
        return [policy.actor.latent_pi, policy.actor.mu]

    def _critics(self, policy: Any) -> list[torch.nn.Module]:
        return list(policy.critic.q_networks)
