"""The options that the offline deep agents share, and how a log settles those left open."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from stagewise.agents.base import Agent
from stagewise.agents.history import hides_state, past_matters
from stagewise.agents.training import Training
from stagewise.core.utilities.options import Count, NonNegative, Positive, Probability
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

_STEPS, _HIDDEN = 400, 32  # for a log of `_SMALL` decisions; a larger one gets more of both
_SMALL = 8000
# One set of weights sees all stages' decisions, so it needs less decay; the more stages, the less.
_POOLED_DECAY, _LONG_DECAY = 0.3, 0.04
LONG = 100  # stages, beyond which episodes count as long
_LONG_DOSED = 20  # the same with doses, whose effects are harder to tell from noise
_LONG_SPAN = 10  # stages of logged reward in each target of a long episode
_TEXTBOOK: dict[str, Any] = {
    "history": "current",
    "network": "pooled",
    "n_step": 1,
    "gamma": 0.99,
    "hidden": 256,
    "layers": 2,
    "weight_decay": 0.0,
    "shaping": "none",
    "long": False,
    "noise": 1.0,
}


class Plan(NamedTuple):
    """Every setting of a fit that may depend on the log. `policy.info` has them all."""

    history: str
    network: str
    n_step: int
    gamma: float
    steps: int
    hidden: int
    layers: int
    weight_decay: float
    # What is taken from the rewards: `none`, each `stage`'s mean, or the logged policy's `value`.
    shaping: str
    long: bool  # whether the episodes are so long that rewards are clipped, and a total is spread
    noise: float  # the size of the sampling error, against that of a small log

    def describe(self) -> dict[str, Any]:
        """For `policy.info`, where `steps` would be taken for steps in an environment."""
        names = {"steps": "gradient steps", "long": "clipped rewards"}
        return {names.get(k, k): value for k, value in self._asdict().items() if k != "noise"}


@dataclass(frozen=True, kw_only=True)
class DeepAgent(Agent):
    """A network on standardised histories, trained on batches of decisions.

    An option that is left at None or `auto` is settled from the log, and `policy.info` says how.

    Attributes:
        history: `current`, `full`, or `lstm`, which adds the state of an LSTM that was trained to
            predict the log. `auto` takes `lstm` if the log is large, and earlier covariates help to
            predict held-out patients' next ones.
        network: `by-stage` gives each stage a first layer of its own, beside a shared one. `pooled`
            gives it only a bias. `auto` pools for doses, long episodes and an LSTM, and where
            episodes end at various stages and the return is Markov in the last observation.
        steps: the number of gradient steps. By default it grows with the log, from 400.
        batch_size: the number of decisions in a gradient step.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
        hidden: the width of a hidden layer. By default it grows with the log, from 32.
        layers: the number of hidden layers. By default it is 1, or 2 for doses and long episodes.
        weight_decay: the strength of the weight decay, in units of sqrt(features / decisions),
            which is the size of the gradients' noise.
        textbook: settle nothing from the log but the steps. What is left open is then a pooled
            network of two layers of 256 on the current observation, one-step targets, a discount of
            0.99, rewards that are only standardised, and no weight decay.
    """

    history: Literal["auto", "current", "full", "lstm"] = "auto"  # type: ignore[assignment]
    network: Literal["auto", "by-stage", "pooled"] = "auto"
    steps: Count | None = None
    batch_size: Count = 512
    learning_rate: Positive = 3e-3
    hidden: Count | None = None
    layers: Count | None = None
    weight_decay: NonNegative = 0.15
    textbook: bool = False

    _tags = Agent._tags.but(deep=True)

    def _scaling(self, data: Dataset) -> Scaling:
        """Where one network is sure to serve all stages, they share their units."""
        pooled = data.doses or data.horizon > LONG or self.textbook or self.network == "pooled"
        return Scaling.fit(data, pooled=bool(pooled))

    def _plan(self, training: Training) -> Plan:
        decisions = int(training.mask.sum())
        growth = growth_with(training)
        usual = _TEXTBOOK if self.textbook else _from_log(training, self, growth)
        stated = {
            name: value
            for name in ("history", "network", "n_step", "gamma", "steps", "hidden", "layers")
            if (value := getattr(self, name, None)) not in (None, "auto")
        }
        settings = {"steps": round(_STEPS * growth)} | usual | stated
        if not self.textbook:
            decay = self.weight_decay * (training.features.width / decisions) ** 0.5
            if settings["network"] == "pooled" and not training.data.doses:
                decay *= _LONG_DECAY if settings["long"] else _POOLED_DECAY
            settings["weight_decay"] = decay
        return Plan(**settings)


@dataclass(frozen=True, kw_only=True)
class ValueAgent(DeepAgent):
    """A deep agent that learns action values.

    Attributes:
        gamma: the discount. By default 1, or 0.99 over more than 100 stages. With arms and stage
            rewards, a large log also tries a short-sighted one on held-out patients.
        n_step: stages of logged reward in each target. By default 1, or 10 in long episodes. It is
            all of them unless the log shows that the return is Markov in the last observation,
            since one-step targets would lose the past rewards that a total holds.
    """

    gamma: Probability | None = None
    n_step: Count | None = None


def growth_with(training: Training) -> float:
    """How many times the steps and width of a small log this one gets."""
    return min(max(int(training.mask.sum()) / _SMALL, 1), 16) ** 0.5


def _from_log(training: Training, agent: DeepAgent, growth: float) -> dict[str, Any]:
    data, total = training.data, agent.feedback == "total"
    dosed, horizon = data.doses is not None, data.horizon
    long = horizon > (_LONG_DOSED if dosed else LONG)
    recurrent = agent.history == "lstm" or (
        agent.history == "auto"
        and not long
        and training.mask.sum() >= 20_000
        and hides_state(training)
    )
    long_memory = not long and total and (dosed or past_matters(training))
    # Where the state ends episodes and explains the outcome, the stage is only a clock.
    clocked = total and not long_memory and len(data.lengths.unique()) > 2
    return {
        "history": "lstm" if recurrent else "current",
        "network": "pooled" if dosed or long or recurrent or clocked else "by-stage",
        "n_step": _LONG_SPAN if long else horizon if long_memory else 1,
        "gamma": 1.0 if horizon <= LONG else 1 - 1 / LONG,
        "hidden": round(_HIDDEN * (min(growth, 2) if dosed or long else growth)),
        "layers": 2 if dosed or long else 1,
        "shaping": "value" if dosed or long else "stage",
        "long": long,
        "noise": min(_SMALL / int(training.mask.sum()), 1) ** 0.5,
    }
