"""The agent `counterfactual`. It is this project's own method, not the paper's."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from stagewise.agents.base import Agent
from stagewise.agents.counterfactual.clone import dose_scales, fit_clone
from stagewise.agents.counterfactual.decisions import COST, REWARD, Decisions, units_of
from stagewise.agents.counterfactual.halves import Figure, Half, joined, judged
from stagewise.agents.counterfactual.model import Model
from stagewise.agents.counterfactual.policy import CounterfactualPolicy, new_move
from stagewise.agents.counterfactual.replay import Replay
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import MEMBERS
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.agents.safe.costs import LimitWarning
from stagewise.agents.steps import cosine, descend
from stagewise.core.costs import Limit, as_table
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.options import Count, NonNegative, Positive

_TRIALS = 10  # times that the moves are judged as they learn
# The price on the cost, where both it and the reward are in standard deviations of their totals:
# its first value, and its factors after a trial that breaks the limit and one that keeps it.
_FIRST_PRICE, _RISE, _FALL = 0.25, 2.0, 2 / 3


class _Trial(NamedTuple):
    """The moves after some steps, and what held-out patients say of them."""

    moves: Tensors
    steps: int
    price: float
    gain: Figure
    cost: Figure


@register("counterfactual")
@dataclass(frozen=True, kw_only=True)
class Counterfactual(Agent):
    """Improve on a clone of the log's doses, by replaying its episodes with the luck that they had.

    A model predicts each stage, and each episode's own residuals are added to it. The policy is the
    clone plus a move of at most three standard deviations of the log's doses around the clone. Each
    half of the patients trains a move through a model of its own, and judges the other half's. The
    policy stays the clone unless the gain that they find exceeds its error. If the log has a limit,
    a price on the cost rises until they find it kept. `policy.info["reason"]` says what was found.
    See docs/counterfactual.md. The idea is that of Buesing et al. (2019), "Woulda, Coulda, Shoulda:
    Counterfactually-Guided Policy Search".

    Attributes:
        history: it is always `current`, since the state has running means of the past.
        steps: the number of gradient steps of the moves.
        learning_rate: their first step size, which falls to zero along a cosine.
        window: how many stages a gradient step replays. A fitted value of the log's policy stands
            for the rest.
        model_steps: the most gradient steps of the clone and of each model. They stop sooner once
            held-out patients are predicted no better.
        margin: by how many standard errors the gain must be above 0, and the cost below the limit.
    """

    history: Literal["current"] = "current"
    steps: Count = 150
    learning_rate: Positive = 3e-3
    window: Count = 16
    model_steps: Count = 2000
    margin: NonNegative = 1.5

    _tags = Agent._tags.but(arms=False, doses=True, origin="project", imports=())

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> CounterfactualPolicy:
        noise, limit = Noise(derive_seed(self.seed, "counterfactual")), training.data.limit
        scales = dose_scales(self._place(training.actions[training.mask]))
        log = Decisions.of(training, scales, noise)
        clone = fit_clone(log, scales, noise, self.model_steps)
        training.info["spread around the clone"] = _in_doses(training, clone["residual_spread"])
        if len(training.data) < 2 * MEMBERS:
            reason = "Too few patients to judge a change of dose, so the policy is the clone."
            training.info |= {"leaves the clone": False, "reason": reason}
            if limit is not None:
                training.info |= {"limit": as_table(limit), "thought to keep the limit": False}
                warnings.warn(
                    f"{reason} It may not keep the limit {limit}.", LimitWarning, stacklevel=3
                )
            return training.policy(
                CounterfactualPolicy, clone | new_move(log.states, log.doses, noise)
            )

        trials = list[_Trial]()

        def best() -> CounterfactualPolicy:
            return training.policy(CounterfactualPolicy, clone | self._chosen(trials, limit).moves)

        for trial in self._trials(training, log, clone, noise):
            trials.append(trial)
            training.checkpoints.offer(trial.steps, self.steps, best)
        training.info |= self._findings(trials, limit)
        if training.info.get("thought to keep the limit") is False:
            warnings.warn(training.info["reason"], LimitWarning, stacklevel=3)
        return best()

    def _trials(
        self, training: DoseTraining, log: Decisions, clone: Tensors, noise: Noise
    ) -> Iterator[_Trial]:
        """The clone, and then the moves as they learn."""
        horizon, units, price = training.data.horizon, units_of(training), 0.0
        training.info["return decomposition"] = totals = self.feedback == "total" and horizon > 1

        def half(own: Decisions) -> Half:
            model = Model.fit(own, clone, totals, noise, self.model_steps)
            return Half(Replay(own, model, clone, horizon), clone, noise)

        def trial(steps: int) -> _Trial:
            gain, cost = judged(first, second, units)
            own_price = price * units[COST] / units[REWARD]
            return _Trial(joined(first, second), steps, own_price, gain, cost)

        def next_loss() -> Any:
            return first.loss(self.window, price) + second.loss(self.window, price)

        first, second = map(half, log.halves())
        yield trial(0)
        parameters = [*first.move.values(), *second.move.values()]
        for step, _ in descend(parameters, next_loss, cosine(self.learning_rate, self.steps)):
            if step * _TRIALS // self.steps > (step - 1) * _TRIALS // self.steps:
                yield (latest := trial(step))
                is_safe = self._keeps(latest, training.data.limit)
                price = price * _FALL if is_safe else max(price * _RISE, _FIRST_PRICE)

    def _most_cost(self, trial: _Trial) -> float:
        return trial.cost.mean + self.margin * trial.cost.stderr

    def _least_gain(self, trial: _Trial) -> float:
        return trial.gain.mean - self.margin * trial.gain.stderr

    def _keeps(self, trial: _Trial, limit: Limit | None) -> bool:
        return limit is None or self._most_cost(trial) <= limit.bound

    def _chosen(self, trials: list[_Trial], limit: Limit | None) -> _Trial:
        """The clone is a trial too, with a gain of exactly 0."""
        safe = [trial for trial in trials if self._keeps(trial, limit)]
        return max(safe, key=self._least_gain) if safe else min(trials, key=self._most_cost)

    def _findings(self, trials: list[_Trial], limit: Limit | None) -> dict[str, Any]:
        chosen = self._chosen(trials, limit)
        shown = chosen if chosen.steps else max(trials[1:], key=self._least_gain)
        reason = (
            f"On held-out patients, moving the doses changed the clone's return by "
            f"{shown.gain.mean:.3g}, with a standard error of {shown.gain.stderr:.2g}. "
            f"The policy {'has that move' if chosen.steps else 'stays the clone'}."
        )
        found = {"leaves the clone": chosen.steps > 0} | _describe(chosen, limit)
        if limit is not None:
            is_safe = self._keeps(chosen, limit)
            found |= {"limit": as_table(limit), "thought to keep the limit": is_safe}
            reason += (
                f" Its estimated cost is {chosen.cost.mean:.3g}, with a standard error of "
                f"{chosen.cost.stderr:.2g}, so it {'should' if is_safe else 'may not'} keep the "
                f"limit {limit}."
            )
        return found | {"reason": reason, "trials": [_describe(one, limit) for one in trials]}


def _describe(trial: _Trial, limit: Limit | None) -> dict[str, Any]:
    found = {
        "gradient steps": trial.steps,
        "gain": trial.gain.mean,
        "gain stderr": trial.gain.stderr,
    }
    if limit is None:
        return found
    cost = {"estimated cost": trial.cost.mean, "cost stderr": trial.cost.stderr}
    return found | {"price": trial.price} | cost


def _in_doses(training: DoseTraining, spread: Any) -> list[float]:
    """A spread on the scale from -1 to 1, in the doses' own units."""
    assert training.data.doses
    low, high = training.data.doses.bounds(spread)
    return list((spread * (high - low) / 2).tolist())
