"""DQN, CQL, BCQ and behaviour cloning, trained by d3rlpy."""

from abc import abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Annotated, Any

from torch.nn import Module

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.actors import Part, actor_critic_settings, train_with_d3rlpy
from stagewise.agents.deep.fitting import NetworkAgent
from stagewise.agents.deep.lesson import Lesson
from stagewise.agents.deep.network import export
from stagewise.agents.deep.settings import Plan, ValueAgent, between, length_of
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.policies.kinds import ConstrainedPolicy
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.core.devices import resolve_device
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Between, Count, NonNegative
from stagewise.offline_data import Dataset

_ALPHA, _DOSE_ALPHA = 0.3, 5.0
_LONG_SHARE = 0.3  # of `dose_alpha`, with doses in long episodes
_TARGET_UPDATE = 20


@dataclass(frozen=True, kw_only=True)
class _D3rlpyAgent(NetworkAgent):
    """A d3rlpy algorithm on our network."""

    _tags = NetworkAgent._tags.but(library="d3rlpy")

    @abstractmethod
    def _config(self, algos: ModuleType, own: dict[str, Any], **common: Any) -> Any:
        """d3rlpy's configuration of the algorithm."""

    def _train(
        self,
        transitions: Transitions,
        sizes: Any,
        plan: Plan,
        checkpoints: Checkpoints,
        earlier: Lesson | None,
    ) -> Module:
        seed = derive_seed(self.seed, "d3rlpy")
        with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
            from stagewise.agents.deep.encoder import StageEncoderFactory, mask_imitator

            optimizer = d3rlpy.optimizers.AdamFactory(
                weight_decay=plan.weight_decay,
                lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=plan.steps),
            )
            algorithm = self._config(
                d3rlpy.algos,
                self._own(plan, doses=False),
                batch_size=self.batch_size,
                gamma=1.0,
                learning_rate=self.learning_rate,
                optim_factory=optimizer,
                encoder_factory=StageEncoderFactory(sizes),
            ).create(str(resolve_device(self.device)))
            algorithm.create_impl(tuple(transitions.observations.shape[1:]), transitions.arms)
            if imitator := getattr(algorithm.impl.modules, "imitator", None):
                mask_imitator(imitator)
            return train_with_d3rlpy(algorithm, transitions, plan.steps, seed, checkpoints, earlier)


def _q_settings(own: dict[str, Any]) -> dict[str, Any]:
    from stagewise.agents.deep.encoder import MaskedQFunctionFactory

    return {
        "target_update_interval": own["target_update"],
        "q_func_factory": MaskedQFunctionFactory(),
    }


@register("dqn")
@dataclass(frozen=True, kw_only=True)
class DQN(ValueAgent, _D3rlpyAgent):
    """Deep Q-learning: minimise Huber(r + max_a Q'(H', a) - Q(H, A)), with a target network Q'.

    Source: Mnih et al. (2013), "Playing Atari with Deep Reinforcement Learning".

    Attributes:
        target_update: gradient steps between copies to the target network. By default 20.
    """

    target_update: Count | None = None

    search_space = NetworkAgent.search_space | {
        "learning_rate": (0.0003, 0.01, "log"),
        "gamma": [None, None, None, 0.9],
    }

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        return {"target_update": self.target_update or _TARGET_UPDATE}

    def _config(self, algos: ModuleType, own: dict[str, Any], **common: Any) -> Any:
        return algos.DQNConfig(**_q_settings(own), **common)

    def _export(self, networks: Any) -> Tensors:
        return export(networks.q_funcs[0])


@register("cql")
@dataclass(frozen=True, kw_only=True)
class CQL(DQN):
    """Conservative Q-learning: double DQN plus alpha (logsumexp_a Q(H, a) - Q(H, A)).

    With doses, the penalty is added to a soft actor-critic. The sum is then over sampled doses, and
    its weight is `dose_alpha`.
    Source: Kumar, Zhou, Tucker and Levine (2020), "Conservative Q-Learning for Offline
    Reinforcement Learning".

    Attributes:
        alpha: the penalty's weight. With arms it is by default 0.3, and falls as a log grows past
            8,000 decisions. In long episodes, where each decision's effect is faint, it rises to
            `dose_alpha`. In the textbook form it is 1.
        dose_alpha: the default of `alpha` with doses. In long episodes it falls to 0.3 of this,
            except in the textbook form.
        target_update: gradient steps between copies to the target network, by default 20. With
            doses the target follows at every step, at a rate of one over this, by default 200.
    """

    alpha: NonNegative | None = None
    dose_alpha: NonNegative = _DOSE_ALPHA

    _tags = DQN._tags.but(doses=True)
    search_space = {"alpha": (0.005, 5.0, "log")} | NetworkAgent.search_space

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        if not doses:
            usual = between(_ALPHA * plan.noise, self.dose_alpha, plan.length)
            return super()._own(plan, doses) | {"alpha": self._stated("alpha", usual, 1.0)}
        usual = self.dose_alpha * between(1, _LONG_SHARE, plan.length)
        return actor_critic_settings(self) | {"alpha": usual if self.alpha is None else self.alpha}

    def _idle(self, data: Dataset) -> dict[str, str]:
        if data.doses or (length_of(data) and not self.textbook):
            return {}
        return {"dose_alpha": "it is for doses and long episodes"}

    def _switched_off(self) -> dict[str, str]:
        return {} if self.alpha is None else {"dose_alpha": "it is only the default of alpha"}

    def _config(self, algos: ModuleType, own: dict[str, Any], **common: Any) -> Any:
        return algos.DiscreteCQLConfig(alpha=own["alpha"], **_q_settings(own), **common)

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        return algos.CQLConfig(
            conservative_weight=own["alpha"],
            alpha_learning_rate=0,  # which would make it the source's other, Lagrangian form
            temp_learning_rate=self.learning_rate,
            **part("actor"),
            **part("critic"),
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
    search_space = {"flexibility": (0.01, 0.9, "log")} | NetworkAgent.search_space

    def _config(self, algos: ModuleType, own: dict[str, Any], **common: Any) -> Any:
        return algos.DiscreteBCQConfig(
            **_q_settings(own),
            action_flexibility=self.flexibility,
            beta=0.01,
            share_encoder=False,
            **common,
        )

    def _export(self, networks: Any) -> Tensors:
        return export(networks.q_funcs[0]) | export(networks.imitator, "imitator.")

    def _policy_config(self) -> dict[str, Any]:
        return {"flexibility": self.flexibility}


@register("bc")
@dataclass(frozen=True, kw_only=True)
class BC(_D3rlpyAgent):
    """Behaviour cloning: maximise the likelihood of the logged treatments. It ignores outcomes."""

    _tags = _D3rlpyAgent._tags.but(doses=True, reads_outcomes=False)
    _usual_decay = 0.03

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        return algos.BCConfig(**part())

    def _config(self, algos: ModuleType, own: dict[str, Any], **common: Any) -> Any:
        return algos.DiscreteBCConfig(beta=0.0, **common)

    def _export(self, networks: Any) -> Tensors:
        return export(networks.imitator)
