"""DQN, CQL, BCQ and behaviour cloning, trained by d3rlpy."""

from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.continuous import actor_and_critic, fit_actor, train_with_d3rlpy
from stagewise.agents.deep.fitting import ArmsNetwork
from stagewise.agents.deep.network import export
from stagewise.agents.deep.settings import Plan, ValueAgent
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.kinds import ConstrainedPolicy
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.core.devices import resolve_device
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Between, Count, NonNegative

_ALPHA = 0.3


@dataclass(frozen=True, kw_only=True)
class _D3rlpyAgent(ArmsNetwork):
    """A d3rlpy algorithm on our network."""

    _tags = ArmsNetwork._tags.but(library="d3rlpy")

    @abstractmethod
    def _config(self, algos: ModuleType, **common: Any) -> Any:
        """d3rlpy's configuration of the algorithm."""

    @abstractmethod
    def _export(self, modules: Any) -> Tensors:
        """The trained networks as tensors, which need neither d3rlpy nor pickle."""

    def _train(
        self, transitions: Transitions, sizes: Any, arms: int, plan: Plan, checkpoints: Checkpoints
    ) -> Tensors:
        seed = derive_seed(self.seed, "d3rlpy")
        with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
            from stagewise.agents.deep.encoder import StageEncoderFactory

            optimizer = d3rlpy.optimizers.AdamFactory(
                weight_decay=plan.weight_decay,
                lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=plan.steps),
            )
            algorithm = self._config(
                d3rlpy.algos,
                **self._own(plan),
                batch_size=self.batch_size,
                gamma=1.0,
                learning_rate=self.learning_rate,
                optim_factory=optimizer,
                encoder_factory=StageEncoderFactory(sizes),
            ).create(str(resolve_device(self.device)))
            checkpoints = checkpoints.through(self._export)
            return self._export(
                train_with_d3rlpy(algorithm, transitions, arms, plan.steps, seed, checkpoints)
            )


def _masked() -> Any:
    from stagewise.agents.deep.encoder import MaskedQFunctionFactory

    return MaskedQFunctionFactory()


@register("dqn")
@dataclass(frozen=True, kw_only=True)
class DQN(ValueAgent, _D3rlpyAgent):
    """Deep Q-learning: minimise Huber(r + max_a Q'(H', a) - Q(H, A)), with a target network Q'.

    Source: Mnih et al. (2013), "Playing Atari with Deep Reinforcement Learning".

    Attributes:
        target_update: gradient steps between copies to the target network.
    """

    target_update: Count = 20

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DQNConfig(
            target_update_interval=self.target_update, q_func_factory=_masked(), **common
        )

    def _export(self, modules: Any) -> Tensors:
        return export(modules.q_funcs[0])


@register("cql")
@dataclass(frozen=True, kw_only=True)
class CQL(DQN):
    """Conservative Q-learning: double DQN plus alpha (logsumexp_a Q(H, a) - Q(H, A)).

    With doses, the penalty is added to a soft actor-critic. The sum is then over sampled doses, and
    its weight is `dose_alpha`.
    Source: Kumar, Zhou, Tucker and Levine (2020), "Conservative Q-Learning for Offline
    Reinforcement Learning".

    Attributes:
        alpha: the penalty's weight. By default it is 0.3, and falls as a log grows past 8,000
            decisions. In long episodes, where each decision's effect is faint, it is `dose_alpha`.
        dose_alpha: its weight with doses.
    """

    alpha: NonNegative | None = None
    dose_alpha: NonNegative = 5.0

    _tags = DQN._tags.but(doses=True)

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

        return fit_actor(self, training, configure)

    def _own(self, plan: Plan) -> dict[str, Any]:
        usual = self.dose_alpha if plan.long else _ALPHA * plan.noise
        return {"alpha": usual if self.alpha is None else self.alpha}

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteCQLConfig(
            target_update_interval=self.target_update,
            q_func_factory=_masked(),
            **common,
        )


@register("bcq")
@dataclass(frozen=True, kw_only=True)
class BCQ(DQN):
    """Discrete batch-constrained Q-learning: double DQN over the treatments that the log supports.

    Source: Fujimoto, Conti, Ghavamzadeh and Pineau (2019), "Benchmarking Batch Deep Reinforcement
    Learning Algorithms".

    Attributes:
        flexibility: a treatment may be chosen if the cloned behaviour gives it at least this share
            of the likeliest treatment's probability.
    """

    flexibility: Annotated[float, Between(1e-9, 0.999, "a number between 0 and 1")] = 0.3

    _kind = ConstrainedPolicy

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteBCQConfig(
            target_update_interval=self.target_update,
            q_func_factory=_masked(),
            action_flexibility=self.flexibility,
            beta=0.01,
            share_encoder=False,
            **common,
        )

    def _export(self, modules: Any) -> Tensors:
        return export(modules.q_funcs[0]) | export(modules.imitator, "imitator.")

    def _policy_config(self) -> dict[str, Any]:
        return {"flexibility": self.flexibility}


@register("bc")
@dataclass(frozen=True, kw_only=True)
class BC(_D3rlpyAgent):
    """Behaviour cloning: maximise the likelihood of the logged treatments. It ignores outcomes."""

    weight_decay: NonNegative = 0.03

    _tags = _D3rlpyAgent._tags.but(doses=True, reads_outcomes=False)

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return fit_actor(self, training, lambda algos, part: algos.BCConfig(**part()))

    def _config(self, algos: ModuleType, **common: Any) -> Any:
        return algos.DiscreteBCConfig(beta=0.0, **common)

    def _export(self, modules: Any) -> Tensors:
        return export(modules.imitator)
