"""The options that the offline deep agents share, and how a log settles those left open."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from stagewise.agents.base import Agent
from stagewise.agents.history import hides_state, past_matters
from stagewise.agents.training import Training
from stagewise.core.utilities.options import Count, NonNegative, Positive, Probability
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

_STEPS, _HIDDEN = 400, 32  # for a log of `_SMALL` decisions; a larger one gets more of both
_SMALL = 8000
_TEXTBOOK_STEPS = 4  # times as many, since the sources' targets follow so much more slowly
_LSTM_TRIED_FROM = 20_000  # decisions; held-out ones then decide
# The stages up to which episodes count as short, and from which as long. With doses that is sooner,
# since their effects are harder to tell from noise.
_STAGES, _DOSED_STAGES = (50, 120), (10, 40)
_LONG_SPAN, _LONG_DISCOUNT = 10, 0.99
# One set of weights sees all stages' decisions, so it needs less decay; the more stages, the less.
_POOLED_DECAY, _LONG_DECAY, _DOSED_DECAY = 0.3, 0.04, 0.1


class Plan(NamedTuple):
    """Every setting of a fit that the deep agents share. The defaults are the textbook's."""

    steps: int
    history: str = "current"
    network: str = "pooled"
    n_step: int = 1
    gamma: float = 0.99
    hidden: int = 256
    layers: int = 2
    weight_decay: float = 0.0
    # What is taken from the rewards: `none`, each `stage`'s mean, or the logged policy's `value`.
    shaping: str = "none"
    length: float = 0.0  # from 0 for short episodes to 1 for long ones
    whole_returns: float = 0.0  # the share of a target that is all of the logged return
    noise: float = 1.0  # the size of the sampling error, against that of a small log

    def describe(self) -> dict[str, Any]:
        """For `policy.info`, where `steps` would be taken for steps in an environment."""
        names = {
            "steps": "gradient steps",
            "length": "long episodes",
            "whole_returns": "whole returns",
        }
        return {names.get(k, k): value for k, value in self._asdict().items() if k != "noise"}

    def after_growth(self, before: int, now: int) -> "Plan":
        """For a log that had so many decisions, and now has more. It needs less caution."""
        decay = self.weight_decay * (before / now) ** 0.5
        return self._replace(weight_decay=decay, noise=min(self.noise, _noise(now)))


def _noise(decisions: int) -> float:
    return float(min(_SMALL / decisions, 1) ** 0.5)


def between(short: float, long: float, length: float) -> float:
    """A setting that is `short` at a `length` of 0, and moves by equal factors to `long` at 1."""
    return float(short ** (1 - length) * long**length)


@dataclass(frozen=True, kw_only=True)
class DeepAgent(Agent):
    """A network on standardised histories, trained on batches of decisions.

    An option that is left at None or `auto` is settled from the log. `policy.info` has every
    setting, and `policy.info["textbook"]` has the source's value of each one that departs from it.

    Attributes:
        history: `current`, `full`, or `lstm`, which adds the state of an LSTM that was trained to
            predict the log. `auto` takes `lstm` if the log is large, and earlier covariates help to
            predict held-out patients' next ones.
        network: `by-stage` gives each stage a first layer of its own, beside a shared one. `pooled`
            gives it only a bias. `auto` pools for doses, long episodes and an LSTM, and where
            episodes end at various stages and the return is Markov in the last observation.
        steps: the number of gradient steps. By default it grows with the log, from 400. An
            actor-critic takes at least 1,600 where episodes are long.
        batch_size: the number of decisions in a gradient step.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
        hidden: the width of a hidden layer. By default it grows with the log, from 32.
        layers: the number of hidden layers. By default it is 1, or 2 for doses and long episodes.
        weight_decay: the strength of the weight decay, in units of sqrt(features / decisions),
            which is the size of the gradients' noise. By default 0.15, or 0.03 for cloning. With
            doses there is none.
        textbook: run the method as its source has it, wherever an option is left open. Only the
            budget stays ours: the steps, the batch size, the learning rate, and how often a target
            network is copied. See docs/methods.md.
    """

    history: Literal["auto", "current", "full", "lstm"] = "auto"  # type: ignore[assignment]
    network: Literal["auto", "by-stage", "pooled"] = "auto"
    steps: Count | None = None
    batch_size: Count = 512
    learning_rate: Positive = 3e-3
    hidden: Count | None = None
    layers: Count | None = None
    weight_decay: NonNegative | None = None
    textbook: bool = False

    _tags = Agent._tags.but(deep=True)
    _usual_decay: ClassVar[float] = 0.15
    _layers: ClassVar[int | None] = None  # where the number of layers is part of the method
    search_space = {
        "hidden": (32, 256, "log"),
        "weight_decay": [None, None, 0.04, 0.5],
        "textbook": [False] * 11 + [True],
    }

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        """The settings of the method itself, by the names that `policy.info` gives them."""
        return {}

    def _stated(self, option: str, usual: Any, textbook: Any) -> Any:
        """An option's value, or else the default that is in force."""
        value = getattr(self, option, None)
        return (textbook if self.textbook else usual) if value is None else value

    def _scaling(self, data: Dataset) -> Scaling:
        """As far as one network is sure to serve all stages, they share their units."""
        pooled = Scaling.fit(data, pooled=True)
        if data.doses or self.textbook or self.network == "pooled":
            return pooled
        by_stage, length = Scaling.fit(data, pooled=False), length_of(data)
        return Scaling(*(own.lerp(one, length) for own, one in zip(by_stage, pooled, strict=True)))

    def _plan(self, training: Training) -> Plan:
        steps = round(_STEPS * growth_with(training))
        plan = Plan(_TEXTBOOK_STEPS * steps) if self.textbook else _from_log(training, self, steps)
        stated = {
            name: value
            for name in ("history", "network", "n_step", "gamma", "steps", "hidden", "layers")
            if (value := getattr(self, name, None)) not in (None, "auto")
        }
        plan = plan._replace(**{"layers": self._layers or plan.layers} | stated)
        if "n_step" in stated:
            plan = plan._replace(whole_returns=0.0)
        decay = self._stated("weight_decay", 0.0 if training.data.doses else self._usual_decay, 0.0)
        decay *= (training.features.width / int(training.mask.sum())) ** 0.5
        return plan._replace(weight_decay=decay * _decay_share(plan, bool(training.data.doses)))

    def _record(self, training: Training, plan: Plan) -> None:
        """Note every setting, and the textbook's value wherever that is another."""
        source, doses = type(self)(textbook=True), bool(training.data.doses)
        own_plan = source._plan(training)._replace(steps=plan.steps)
        used = plan.describe() | self._own(plan, doses)
        published = own_plan.describe() | source._own(own_plan, doses)
        training.info |= with_departures(used, published)


@dataclass(frozen=True, kw_only=True)
class ValueAgent(DeepAgent):
    """A deep agent that learns action values.

    Attributes:
        gamma: the discount. By default 1, which falls to 0.99 from 50 to 120 stages. With arms and
            stage rewards, a large log also tries a short-sighted one on held-out patients.
        n_step: stages of logged reward in each target. By default 1, which rises to 10 in long
            episodes. It is all of them unless the log shows that the return is Markov in the last
            observation, since one-step targets would lose the past rewards that a total holds.
    """

    gamma: Probability | None = None
    n_step: Count | None = None


def with_departures(used: dict[str, Any], published: dict[str, Any]) -> dict[str, Any]:
    """For `policy.info`: the settings, and under `textbook` the source's where they are others."""
    return used | {"textbook": {k: value for k, value in published.items() if value != used[k]}}


def growth_with(training: Training) -> float:
    """How many times the steps and width of a small log this one gets."""
    return min(max(int(training.mask.sum()) / _SMALL, 1), 16) ** 0.5


def length_of(data: Dataset) -> float:
    """From 0 for short episodes to 1 for long ones."""
    return _length(data.horizon, _DOSED_STAGES if data.doses else _STAGES)


def _length(horizon: int, stages: tuple[int, int]) -> float:
    short, long = stages
    return min(max(math.log(horizon / short) / math.log(long / short), 0.0), 1.0)


def _decay_share(plan: Plan, doses: bool) -> float:
    if doses:
        return _DOSED_DECAY
    return between(_POOLED_DECAY if plan.network == "pooled" else 1, _LONG_DECAY, plan.length)


def _from_log(training: Training, agent: DeepAgent, steps: int) -> Plan:
    data, total, decisions = training.data, agent.feedback == "total", int(training.mask.sum())
    dosed, growth = data.doses is not None, growth_with(training)
    length = length_of(data)
    is_open = agent.history == "auto" and length < 1 and decisions >= _LSTM_TRIED_FROM
    recurrent = agent.history == "lstm" or (is_open and hides_state(training))
    long_memory = length < 1 and total and (dosed or past_matters(training))
    # Where the state ends episodes and explains the outcome, the stage is only a clock.
    clocked = total and not long_memory and len(data.lengths.unique()) > 2
    span = round(between(1, _LONG_SPAN, length))
    shaping = "value" if dosed or length else "stage"
    if dosed and agent._tags.reads_outcomes:
        # Until its targets have caught up several times, a critic values the log's later doses and
        # not the actor's. An actor then overshoots, since it moves every stage's dose at once.
        steps = max(steps, round(_STEPS * between(1, _TEXTBOOK_STEPS, length)))
    return Plan(
        steps=steps,
        history="lstm" if recurrent else "current",
        network="pooled" if dosed or length == 1 or recurrent or clocked else "by-stage",
        n_step=data.horizon if long_memory and not length else span,
        gamma=between(1, _LONG_DISCOUNT, _length(data.horizon, _STAGES)),
        hidden=round(_HIDDEN * between(growth, min(growth, 2), 1 if dosed else length)),
        layers=2 if dosed or length else 1,
        shaping=shaping if agent._tags.reads_outcomes else "none",
        length=length,
        whole_returns=1 - length if long_memory else 0.0,
        noise=_noise(decisions),
    )
