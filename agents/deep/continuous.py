"""Actor-critic agents that take only doses, trained by d3rlpy."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

from stagewise.agents.deep.actors import Part, actor_critic_settings
from stagewise.agents.deep.fitting import NetworkAgent
from stagewise.agents.deep.settings import Plan, ValueAgent
from stagewise.agents.registry import register
from stagewise.core.utilities.options import NonNegative, Positive

_DELAY = 2  # updates of the critics for each of the actor


def _delayed_actor(part: Part) -> dict[str, Any]:
    return {"update_actor_interval": _DELAY} | part("actor", every=_DELAY)


@dataclass(frozen=True, kw_only=True)
class _DoseAgent(ValueAgent, NetworkAgent):
    _tags = ValueAgent._tags.but(arms=False, doses=True, library="d3rlpy")


@register("td3-bc")
@dataclass(frozen=True, kw_only=True)
class TD3BC(_DoseAgent):
    """TD3+BC, for doses: maximise alpha Q(H, pi(H)) / mean |Q| - (pi(H) - A)^2.

    The distance from the logged dose is in units of the band that the log's doses fill. Source:
    Fujimoto and Gu (2021), "A Minimalist Approach to Offline Reinforcement Learning".

    Attributes:
        alpha: the weight of the value against staying near the logged dose. By default 1, and
            2.5 in the textbook form.
    """

    alpha: Positive | None = None

    search_space = {"alpha": (0.1, 10.0, "log")} | NetworkAgent.search_space

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        return actor_critic_settings(self) | {"alpha": self._stated("alpha", 1.0, 2.5)}

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        return algos.TD3PlusBCConfig(alpha=own["alpha"], **_delayed_actor(part), **part("critic"))


@register("rebrac")
@dataclass(frozen=True, kw_only=True)
class ReBRAC(_DoseAgent):
    """ReBRAC, for doses: TD3+BC with deeper networks, and a penalty in the critics' target too.

    The actor maximises Q(H, pi(H)) / mean |Q| - actor_beta (pi(H) - A)^2. The critics have layer
    normalisation, and their target loses critic_beta (pi(H') - A')^2. Both distances are in units
    of the band that the log's doses fill. Source: Tarasov, Kurenkov, Nikulin and Kolesnikov (2023),
    "Revisiting the Minimalist Approach to Offline Reinforcement Learning".

    Attributes:
        layers: the number of hidden layers. By default it is 3.
        actor_beta: the weight of the actor's distance from the logged dose. By default 1, and 0.01
            in the textbook form.
        critic_beta: the weight of the distance from the next logged dose, in the critics' target.
            By default 0.4, and 0.01 in the textbook form.
    """

    actor_beta: NonNegative | None = None
    critic_beta: NonNegative | None = None

    _layers = 3
    search_space = {
        "actor_beta": (0.01, 3.0, "log"),
        "critic_beta": (0.01, 1.0, "log"),
    } | NetworkAgent.search_space

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        return actor_critic_settings(self) | {
            "actor_beta": self._stated("actor_beta", 1.0, 0.01),
            "critic_beta": self._stated("critic_beta", 0.4, 0.01),
        }

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        return algos.ReBRACConfig(
            actor_beta=own["actor_beta"],
            critic_beta=own["critic_beta"],
            **_delayed_actor(part),
            **part("critic", use_layer_norm=True),
        )


@register("awac")
@dataclass(frozen=True, kw_only=True)
class AWAC(_DoseAgent):
    """Advantage-weighted actor-critic, for doses: maximise exp(advantage / lam) log pi(A | H).

    Source: Nair, Gupta, Dalal and Levine (2020), "AWAC: Accelerating Online Reinforcement Learning
    with Offline Datasets".

    Attributes:
        lam: the temperature; a lower one follows the best logged doses more closely. By default
            0.5, and 1 in the textbook form.
    """

    lam: Positive | None = None

    search_space = {"lam": (0.1, 3.0, "log")} | NetworkAgent.search_space

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        return actor_critic_settings(self) | {"lam": self._stated("lam", 0.5, 1.0)}

    def _dose_config(self, algos: ModuleType, part: Part, own: dict[str, Any]) -> Any:
        return algos.AWACConfig(lam=own["lam"], **part("actor"), **part("critic"))

    def _mend(self, modules: Any) -> None:
        """d3rlpy's critic has a soft actor-critic's target. At a temperature of 0, it is AWAC's."""
        for log_temperature in modules.log_temp.parameters():
            log_temperature.detach().fill_(-float("inf"))
