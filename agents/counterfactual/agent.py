"""The agent `counterfactual`. It is this project's own method, not the paper's."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.checkpoints import ends_a_tenth
from stagewise.agents.counterfactual.decisions import COST, REWARD, Decisions, units_of
from stagewise.agents.counterfactual.halves import Half, Halves
from stagewise.agents.counterfactual.judge import Trial, chosen, findings
from stagewise.agents.counterfactual.model import Model
from stagewise.agents.counterfactual.policy import CounterfactualPolicy, new_move
from stagewise.agents.counterfactual.replay import Replay
from stagewise.agents.dosing.clone import REACH, Clone
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import MEMBERS
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.agents.safe.check import Verdict
from stagewise.agents.safe.costs import CostModel
from stagewise.agents.steps import cosine, descend
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.options import Count, NonNegative, Positive

# The price on the cost, where both it and the reward are in standard deviations of their totals:
# its first value, and its factors after a trial that breaks the limit and one that keeps it.
_FIRST_PRICE, _RISE, _FALL = 1.0, 2.0, 2 / 3
_SHORTER = (0.25, 0.5, 1.0)  # reaches at which a narrow log also tries the last moves


class _Start(NamedTuple):
    """The log and its clone."""

    log: Decisions
    clone: Clone
    no_move: Tensors
    noise: Noise

    def policy(self, training: DoseTraining, trial: Trial | None = None) -> CounterfactualPolicy:
        """The clone, with any trial's moves."""
        moves, reach = (trial.moves, trial.reach) if trial else (self.no_move, 0.0)
        return training.policy(CounterfactualPolicy, self.clone.tensors | moves, reach=reach)


@register("counterfactual")
@dataclass(frozen=True, kw_only=True)
class Counterfactual(Agent):
    """Improve on a clone of the log's doses, by replaying its episodes with the luck that they had.

    A model predicts each stage, and each episode's own residuals are added to it. The policy is the
    clone plus a move of at most three standard deviations of the log's doses around the clone. Each
    half of the patients trains a move through a model of its own, and judges the other half's. The
    policy stays the clone unless the gain that they find exceeds its error. If the log has a limit,
    a price on the cost rises until they find it kept. `policy.info["reason"]` says what was found.
    With under eight patients it is the clone. The idea is that of Buesing et al. (2019), "Woulda,
    Coulda, Shoulda: Counterfactually-Guided Policy Search".

    Attributes:
        history: it is always `current`, since the state has running means of the past.
        steps: the number of gradient steps of the moves.
        learning_rate: their first step size, which falls to zero along a cosine.
        window: how many stages a gradient step replays. A fitted value of the log's policy stands
            for the rest.
        model_steps: the most gradient steps of the clone and of each model. They stop sooner once
            held-out patients are predicted no better.
        caution: by how many standard errors the gain must be above 0. On a narrow log that
            grows with a move's distance, beyond the one that logged episodes can show.
        margin: by how many the cost must be below the limit.
    """

    history: Literal["current"] = "current"
    steps: Count = 100
    learning_rate: Positive = 3e-3
    window: Count = 16
    model_steps: Count = 2000
    caution: NonNegative = 1.0
    margin: NonNegative = 1.5

    _tags = Agent._tags.but(arms=False, doses=True, origin="project", imports=())
    search_space = {
        "caution": (0.3, 3.0, "log"),
        "learning_rate": (0.001, 0.01, "log"),
        "window": [8, 16, 32],
    }

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> CounterfactualPolicy:
        start, limit = self._start(training), training.data.limit
        trials = self._trials(training, start) if len(training.data) >= 2 * MEMBERS else []
        training.info |= findings(trials)
        policy = start.policy(training, best := chosen(trials) if trials else None)
        if best and best.verdict:
            best.verdict.announce(training.info)
        elif limit:
            cost = CostModel(training.data, self).estimate(policy)
            Verdict(limit, cost, self.margin).announce(training.info)
        return policy

    def _start(self, training: DoseTraining) -> _Start:
        noise, data = Noise(derive_seed(self.seed, "counterfactual")), training.data
        doses = self._place(training.actions[training.mask])
        clone = Clone.unfitted(doses, data.covariates.shape[2], data.horizon)
        log = Decisions.of(training, clone, noise)
        clone = clone.fit(log.states, log.doses, log.stage, noise, self.model_steps)
        training.info["spread around the clone"] = training.in_doses(clone.spread)
        return _Start(log, clone, new_move(log.states, log.doses, noise), noise)

    def _trials(self, training: DoseTraining, start: _Start) -> list[Trial]:
        """The clone, and then the moves as they learn."""
        units, limit, price = units_of(training), training.data.limit, 0.0
        totals = self.feedback == "total" and training.data.horizon > 1
        is_wide = start.clone.band(start.log.states).is_wide()
        training.info["return decomposition"] = totals

        def half(own: Decisions) -> Half:
            model = Model.fit(own, start.clone, totals, start.noise, self.model_steps)
            return Half(Replay(own, model, start.clone), start.clone, start.noise)

        def trial(steps: int, reach: float = REACH) -> Trial:
            gain, cost = halves.judged(reach)
            return Trial(
                moves=halves.joined(),
                steps=steps,
                reach=reach,
                price=price * units[COST] / units[REWARD],
                gain=gain,
                # Both halves' models may err alike, and the more so where no episode checks them.
                caution=self.caution * (1 if is_wide else max(1, halves.overreach(reach))),
                verdict=limit and Verdict(limit, max(cost, halves.joined_cost(reach)), self.margin),
            )

        def next_loss() -> Tensor:
            return first.loss(self.window, price) + second.loss(self.window, price)

        def best() -> CounterfactualPolicy:
            return start.policy(training, chosen(trials))

        first, second = map(half, start.log.halves())
        halves = Halves(first, second, units)
        trials = [trial(0, reach=0.0)]
        price = 0.0 if trials[0].is_safe else _FIRST_PRICE
        parameters = [*first.move.values(), *second.move.values()]
        for step, _ in descend(parameters, next_loss, cosine(self.learning_rate, self.steps)):
            if step == self.steps and not is_wide:
                trials += [trial(step, reach) for reach in _SHORTER]
            if ends_a_tenth(step, self.steps):
                trials.append(trial(step))
                training.checkpoints.offer(step, self.steps, best)
                raised = price * _RISE if price else _FIRST_PRICE
                price = price * _FALL if trials[-1].is_safe else raised
        return trials
