"""A problem whose stages are visits. Between two of them, the treatment is held."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.core.devices import CPU, one_thread
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise, borrowed_global_rng
from stagewise.core.utilities.nested import zipped
from stagewise.envs.dynamics import Declaration, Derived
from stagewise.envs.records import Censoring, Outcome, State, StateTensors, Step, TrueState
from stagewise.envs.references import uniform
from stagewise.envs.stepper import Stepper
from stagewise.envs.visits.actions import ArmsAndIntervals, DosesAndInterval
from stagewise.envs.visits.setting import CLOCK, MEASURE, NEXT_IN, Visits
from stagewise.envs.visits.trials import at_stage, under_the_rule


class Hidden(NamedTuple):
    """The patients at a visit."""

    patients: StateTensors  # as the inner problem has them, without a mask
    clock: Tensor  # `[n, 2]`, as `CLOCK` names it


class Visited(Derived):
    """The problem of `stepper`, in which an action also says how many stages pass until the next.

    Its rule is the inner one's, at the fixed interval that did best in a trial. The behaviour
    `source` treats as the inner one does, or else evenly, and sees sicker patients sooner.
    """

    def __init__(self, stepper: Stepper, visits: Visits) -> None:
        self.inner, self.visits, self._stepper = stepper.dynamics, visits, stepper
        self.horizon = math.ceil(stepper.horizon / visits.intervals[0])
        self.covariate_names = (*stepper.covariate_names, *CLOCK)
        self.covariates = len(self.covariate_names)
        intervals = torch.tensor(visits.intervals, dtype=torch.float32)
        self._actions: ArmsAndIntervals | DosesAndInterval
        if own := stepper.doses:
            self._actions = DosesAndInterval.of(intervals)
            span = self._actions.span
            self.doses = Doses(own.low + span.low, own.high + span.high, own.names + span.names)
        else:
            self._actions = ArmsAndIntervals(intervals)
            self.treatment_names = [
                f"{label}{NEXT_IN}{interval}"
                for label in self.inner.treatment_names or range(stepper.arms)
                for interval in visits.intervals
            ]
            self.arms = len(self.treatment_names)
        self.covariate_moments = self._moments()
        self.declaration = Declaration(
            stationary=stepper.declaration.stationary,
            uses_best=False,
            reveals_hidden=stepper.is_fully_observed,
            instance=stepper.declaration.instance,
        )
        with one_thread(), borrowed_global_rng(0):
            self._usual, self._outlook = under_the_rule(stepper, intervals, visits.price)
            self._has_source = _has_source(stepper)

    def _moments(self) -> Tensor:
        usual = torch.tensor([[0.0], [1.0]]).expand(2, self.inner.covariates)
        own = usual if self.inner.covariate_moments is None else self.inner.covariate_moments
        spans = torch.tensor([self._stepper.horizon, self.visits.intervals[-1]]) / 2
        return torch.cat([own[:, self._stepper.shown], spans.expand(2, 2)], dim=1)

    def to(self, device: torch.device) -> Self:
        clone = super().to(device)
        clone._stepper = Stepper(clone.inner, self._stepper.our_class, device)
        return clone

    def initial_hidden(self, patients: int, noise: Noise) -> Hidden:
        first = self._stepper.reset(patients, noise).tensors._replace(allowed=None)
        return Hidden(first, first.seen.new_zeros(patients, len(CLOCK)))

    def observe(self, hidden: Hidden, stage: int, noise: Noise) -> Tensor:
        return torch.cat([hidden.patients.seen, hidden.clock], dim=1)

    def _hidden(self, state: Observation) -> Hidden:
        """A log has none, but that of a fully observed problem tells it."""
        if isinstance(state, TrueState):
            return state.hidden
        seen, clock = state.covariates[:, : -len(CLOCK)], state.covariates[:, -len(CLOCK) :]
        last = self._actions.split(state.last_action)[0]
        return Hidden(StateTensors(seen, None, last, allowed=None, seen=seen), clock)

    def _within(self, patients: StateTensors, stage: int = 0) -> State:
        """As the inner problem has them. Its law is the same at every stage."""
        return self._stepper.state(stage, at_stage(self._stepper, stage, patients))

    def _on_schedule(self, state: Observation) -> Observation:
        """The same at the stage where the rule would be, which may matter to a plan."""
        stage = min(state.stage * self.visits.intervals[self._usual], self._stepper.horizon - 1)
        return self._within(self._hidden(state).patients, stage).truth

    def allowed_treatments(self, state: Observation) -> Tensor | None:
        allowed = self._within(self._hidden(state).patients).truth.allowed
        if allowed is None:
            return None
        return allowed[:, :, None].expand(-1, -1, len(self.visits.intervals)).flatten(1)

    def rule(self, state: Observation) -> Tensor:
        return self._actions.joined(self._stepper.best(self._on_schedule(state)), self._usual)

    def source_behavior(self, state: Observation) -> Any:
        truth = self._on_schedule(state)
        choice = self._stepper.hooks.source_behavior(truth) if self._has_source else uniform(truth)
        return self._actions.triaged(choice, self._outlook(truth.covariates), truth)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        (patients, clock), stages = self._hidden(state), self._stepper.horizon
        (treatment, interval), elapsed = self._actions.split(action), clock[:, 0]
        held, span = interval.minimum(stages - elapsed), _Span(elapsed, self.visits.price)
        for number in range(min(self.visits.intervals[-1], stages)):
            step = self._stepper.step(self._within(patients), treatment, noise)
            goes_on = (number < held) & ~span.ended
            span.add(step, goes_on)
            patients = _where(goes_on, step.state.tensors._replace(allowed=None), patients)
        elapsed = elapsed + span.duration
        return Outcome(
            span.reward,
            ended=span.ended | (elapsed >= stages),
            hidden=Hidden(patients, torch.stack([elapsed, span.duration], dim=1)),
            measures=span.measures,
            censoring=span.censoring,
            duration=span.duration,
        )


class _Span:
    """What the stages from one visit to the next add up to."""

    def __init__(self, like: Tensor, price: float) -> None:
        self.duration = torch.zeros_like(like)
        self.reward, self.ended = self.duration - price, self.duration > 0
        self.measures = {MEASURE: self.duration + 1}
        self.censoring: Censoring | None = None

    def add(self, step: Step, goes_on: Tensor) -> None:
        """One more stage, for the patients who have it."""
        if step.outcome.censoring is not None:
            self._censor(step, step.outcome.censoring, goes_on)
        self.reward = self.reward + step.reward.where(goes_on, 0)
        self.duration = self.duration + goes_on.float()
        for name, values in step.outcome.measures.items():
            self.measures[name] = self.measures.get(name, 0) + values.float().where(goes_on, 0)
        if step.left is not None:
            self.ended = self.ended | (step.left & goes_on)

    def _censor(self, step: Step, own: Censoring, goes_on: Tensor) -> None:
        """A record that stops in a stage counts as followed for half of it."""
        cut, shown, followed = self.censoring or (self.duration < 0, self.reward, self.duration)
        assert shown is not None and followed is not None
        is_open, stops = goes_on & ~cut, own.censored.bool()
        paid = step.reward.where(~stops, 0 if own.reward is None else own.reward)
        self.censoring = Censoring(
            cut | (is_open & stops),
            reward=shown + paid.where(is_open, 0),
            duration=followed + (1 - 0.5 * stops.float()).where(is_open, 0),
        )


def _where(chosen: Tensor, these: Any, others: Any) -> Any:
    def joined(pair: list[Tensor]) -> Tensor:
        return pair[0].where(chosen.view(-1, *[1] * (pair[0].ndim - 1)), pair[1])

    return zipped(joined, [these, others])


def _has_source(stepper: Stepper) -> bool:
    try:
        stepper.hooks.source_behavior(stepper.reset(2, Noise(0, CPU)).truth)
    except StagewiseError:
        return False
    return True
