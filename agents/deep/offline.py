"""DQN, CQL, BCQ and behaviour cloning, trained by d3rlpy."""

from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any, ClassVar

from stagewise.agents.deep.continuous import actor_and_critic, fit_actor, train_with_d3rlpy
from stagewise.agents.deep.network import DeepAgent, export, transitions
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.history import past_matters
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import ConstrainedPolicy, NetworkPolicy
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.devices import resolve_device
from stagewise.core.options import Between, Count, NonNegative
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed


@dataclass(frozen=True, kw_only=True)
class _D3rlpyAgent(DeepAgent):
    """A d3rlpy algorithm on our network."""

    _extra: ClassVar[str] = "d3rlpy"  # the optional library that it needs

    @abstractmethod
    def _config(self, algos: ModuleType, **common: Any) -> Any:
        """d3rlpy's configuration of the algorithm."""

    @abstractmethod
    def _export(self, training: Training, modules: Any) -> FittedPolicy:
        """The trained networks as a policy that needs neither d3rlpy nor pickle."""

    def _span(self, horizon: int, long_memory: bool) -> int:
        return 1

    def _fit(self, training: Training) -> FittedPolicy:
        horizon = training.data.horizon
        plan = self._plan(training, long_memory := past_matters(training))
        arrays = transitions(training, self._span(horizon, long_memory))
        seed = derive_seed(self.seed, "d3rlpy")
        with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
            from stagewise.agents.deep.encoder import StageEncoderFactory

            optimizer = d3rlpy.optimizers.AdamFactory(
                weight_decay=plan.weight_decay,
                lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=plan.steps),
            )
            algorithm = self._config(
                d3rlpy.algos,
                batch_size=self.batch_size,
                gamma=1.0,
                learning_rate=self.learning_rate,
                optim_factory=optimizer,
                encoder_factory=StageEncoderFactory(
                    horizon, training.features.width, plan.hidden, plan.stationary
                ),
            ).create(str(resolve_device(self.device)))
            modules = train_with_d3rlpy(algorithm, arrays, training.arms, plan.steps, seed)
            return self._export(training, modules)


def _masked() -> Any:
    from stagewise.agents.deep.encoder import MaskedQFunctionFactory

    return MaskedQFunctionFactory()


@register("dqn")
@dataclass(frozen=True, kw_only=True)
class DQN(_D3rlpyAgent):
    """Deep Q-learning: minimise Huber(r + max_a Q'(H', a) - Q(H, A)), with a target network Q'.

    Source: Mnih et al. (2013), "Playing Atari with Deep Reinforcement Learning".
    """

    # Stages of logged reward in each target. By default 1; but all if the log shows that the total
    # holds past rewards which the last state lacks, as one-step targets would then lose them.
    n_step: Count | None = None
    target_update: Count = 20  # steps between copies to the target network

    def _span(self, horizon: int, long_memory: bool) -> int:
        return self.n_step or (horizon if long_memory else 1)

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DQNConfig(
            target_update_interval=self.target_update, q_func_factory=_masked(), **common
        )

    def _export(self, training: Training, modules: Any) -> FittedPolicy:
        return training.policy(NetworkPolicy, export(modules.q_funcs[0]))


@register("cql")
@dataclass(frozen=True, kw_only=True)
class CQL(DQN):
    """Conservative Q-learning: double DQN plus alpha (logsumexp_a Q(H, a) - Q(H, A)).

    With doses, the penalty is added to a soft actor-critic. The sum is then over sampled doses, and
    its weight is `dose_alpha`.
    Source: Kumar, Zhou, Tucker and Levine (2020), "Conservative Q-Learning for Offline
    Reinforcement Learning".
    """

    alpha: NonNegative = 0.3
    dose_alpha: NonNegative = 5.0

    _takes = ("arms", "doses")

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        def configure(algos: ModuleType, part: Any) -> Any:
            # Its two multipliers are held fixed, so that one weight says how conservative it is.
            fixed = {"alpha_learning_rate": 0, "temp_learning_rate": 0, "initial_temperature": 0.01}
            return algos.CQLConfig(
                conservative_weight=self.dose_alpha,
                n_action_samples=2,
                **fixed,
                **actor_and_critic(part),
            )

        return fit_actor(self, training, configure, self.n_step)

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteCQLConfig(
            target_update_interval=self.target_update,
            q_func_factory=_masked(),
            alpha=self.alpha,
            **common,
        )


@register("bcq")
@dataclass(frozen=True, kw_only=True)
class BCQ(DQN):
    """Discrete batch-constrained Q-learning: double DQN over the treatments that the log supports.

    Source: Fujimoto, Conti, Ghavamzadeh and Pineau (2019), "Benchmarking Batch Deep Reinforcement
    Learning Algorithms".
    """

    # A treatment is allowed if it is at least this likely, relative to the likeliest.
    flexibility: Annotated[float, Between(1e-9, 0.999, "a number between 0 and 1")] = 0.3

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteBCQConfig(
            target_update_interval=self.target_update,
            q_func_factory=_masked(),
            action_flexibility=self.flexibility,
            beta=0.01,
            share_encoder=False,
            **common,
        )

    def _export(self, training: Training, modules: Any) -> FittedPolicy:
        tensors = export(modules.q_funcs[0]) | export(modules.imitator, "imitator.")
        return training.policy(ConstrainedPolicy, tensors, flexibility=self.flexibility)


@register("bc")
@dataclass(frozen=True, kw_only=True)
class BC(_D3rlpyAgent):
    """Behaviour cloning: maximise the likelihood of the logged treatments. It ignores outcomes."""

    weight_decay: NonNegative = 0.03

    _takes = ("arms", "doses")

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return fit_actor(self, training, lambda algos, part: algos.BCConfig(**part()))

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteBCConfig(beta=0.0, **common)

    def _export(self, training: Training, modules: Any) -> FittedPolicy:
        return training.policy(NetworkPolicy, export(modules.imitator))
