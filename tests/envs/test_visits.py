import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from scipy.optimize import linprog

from stagewise.core import Doses, StagewiseError
from stagewise.core.seeding import Noise
from stagewise.envs import (
    Censoring,
    Dynamics,
    Outcome,
    Scenario,
    Simulator,
    TabularDynamics,
    check_dynamics,
)
from stagewise.evaluation import diagnose, evaluate
from stagewise.offline_data import Dataset, collect, regular_grid

VISITS = {"intervals": [1, 2, 4], "price": 0.03}
STATES, ARMS, STAGES, INTERVALS, PRICE = 4, 2, 5, (1, 3), 0.2


@pytest.mark.parametrize(
    ("price", "values"),
    [
        (0, (0.5808, 0.5808, 0.3985, 0.2036, -0.7400)),
        (0.01, (0.4755, 0.4492, 0.3258, 0.1609, -0.7847)),
        (0.03, (0.3255, 0.1914, 0.1826, 0.0755, -0.8741)),
        (0.05, (0.2023, -0.0540, 0.0400, -0.0084, -0.9634)),
    ],
)
def test_sepsis_has_the_values_of_an_independent_solution(price, values):
    free, *fixed = (
        Simulator("sepsis", visits={"intervals": intervals, "price": price}).dynamics
        for intervals in ([1, 2, 4], [1], [2], [4])
    )
    found = [one.value() for one in (free, *fixed)] + [free.value(np.full((1440, 24), 1 / 24))]
    assert found == pytest.approx(values, abs=1e-4)


class Tiny:
    """Random tables with a terminal state and a forbidden treatment, solved path by path."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.moves = rng.dirichlet(np.ones(STATES), (STATES, ARMS))
        self.rewards, self.start = rng.normal(size=(STATES, ARMS)), np.array([0.5, 0.3, 0.2, 0])
        self.allowed = np.array([[1, 1], [1, 0], [1, 1], [1, 1]])
        self.value = functools.cache(self._value)

    def simulator(self, **more):
        known = {"terminal": [3], "allowed": self.allowed}
        tables = TabularDynamics(self.moves, self.rewards, self.start, STAGES, **known)
        return Simulator(tables, visits={"intervals": INTERVALS, "price": PRICE}, **more)

    def paths(self, time, state, held, left):
        """Each way to the next visit: its chance, its reward, and where it leads."""
        if state == 3 or time == STAGES or not left:
            yield 1.0, 0.0, time, state
            return
        given = held if self.allowed[state, held] else 1 - held
        for after in range(STATES):
            for chance, reward, *end in self.paths(time + 1, after, held, left - 1):
                own = self.moves[state, given, after]
                yield own * chance, self.rewards[state, given] + reward, *end

    def choices(self, state):
        return [(a, left) for a in range(ARMS) for left in INTERVALS if self.allowed[state, a]]

    def _value(self, time, state):
        if state == 3 or time == STAGES:
            return 0.0
        return max(
            sum(p * (r + self.value(*end)) for p, r, *end in self.paths(time, state, *one)) - PRICE
            for one in self.choices(state)
        )

    def best_with(self, visits):
        """By a linear programme over the chances of each time, state and choice."""
        places = list(itertools.product(range(STAGES), range(3)))
        columns = [(place, one) for place in places for one in self.choices(place[1])]
        flows, gains = np.zeros((len(places), len(columns))), np.full(len(columns), -PRICE)
        for column, (place, one) in enumerate(columns):
            flows[places.index(place), column] += 1
            for chance, reward, *end in self.paths(*place, *one):
                gains[column] += chance * reward
                if tuple(end) in places:
                    flows[places.index(tuple(end)), column] -= chance
        begun = np.pad(self.start[:3], (0, len(places) - 3))
        return -linprog(-gains, np.ones((1, len(columns))), [visits], flows, begun).fun


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_brute_force_and_its_rollouts_reach_it(seed):
    simulator = (tiny := Tiny(seed)).simulator()
    best = sum(chance * tiny.value(0, state) for state, chance in enumerate(tiny.start))
    assert simulator.oracle_kind == "exact" and simulator.dynamics.value() == pytest.approx(best)
    scored = evaluate(simulator.oracle, simulator, 20_000)
    assert scored.value == pytest.approx(best, abs=4 * scored.stderr)


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_on_visits_has_the_optimum_of_a_linear_programme(seed):
    tiny = Tiny(seed)
    (least, _), *_, (most, _) = tiny.simulator().dynamics.frontier("visits")
    limit = {"visits": (bound := 0.6 * least + 0.4 * most)}
    simulator = tiny.simulator(limit=limit)
    assert simulator.dynamics.value(limit=limit) == pytest.approx(tiny.best_with(bound))
    scored = evaluate(simulator.oracle, simulator, 20_000)
    assert scored.cost == pytest.approx(bound, abs=4 * scored.cost_stderr)
    assert scored.value == pytest.approx(tiny.best_with(bound), abs=4 * scored.stderr)


class Counter(Dynamics):
    """Its covariate counts the treated stages, and is paid. A record stops at the fourth."""

    horizon, covariates = 7, 1

    def __init__(self, censors=False, drift=0):
        self.censors, self.drift = censors, drift

    def initial(self, patients, noise):
        return torch.zeros(patients, 1)

    def rule(self, state):
        return torch.ones(len(state), dtype=torch.long)

    def advance(self, state, action, best, noise):
        count = state.covariates[:, 0] + action + self.drift * (state.stage == 3)
        censoring = Censoring(count == 4) if self.censors else None
        return Outcome(count, count[:, None], measures={"drugs": action}, censoring=censoring)


class Dosed(Dynamics):
    """A dose lowers a drifting level, which is best at 0."""

    horizon, covariates, doses = 6, 1, Doses(0, 1)

    def rule(self, state):
        return state.covariates.clamp(0, 1)

    def reward(self, state, action, best, noise):
        return -state.covariates[:, 0].square()

    def transition(self, state, action, noise):
        return state.covariates + 0.5 - action + 0.1 * noise.normal(len(state), 1)


def treat_every(interval, **options):
    simulator = Simulator(Counter(**options), visits={"intervals": [1, 3], "price": 0.5})
    arm = simulator.labels.index(f"1; next visit in {interval}")
    return simulator, collect(simulator, 2, lambda seen: torch.full((len(seen),), arm))


def test_a_treatment_is_held_until_the_next_visit_or_the_horizon(tmp_path):
    simulator, data = treat_every(3)
    assert simulator.oracle_kind == "reference" and data.lengths.tolist() == [3, 3]
    assert data.covariates[0, :3].tolist() == [[0, 0, 0], [3, 3, 3], [6, 6, 3]]
    assert data.rewards[0, :3].tolist() == [1 + 2 + 3 - 0.5, 4 + 5 + 6 - 0.5, 7 - 0.5]
    assert data.measures["drugs"][0].sum() == 7 and data.measures["visits"][0].sum() == 3
    data.save(tmp_path / "log")
    assert Dataset.load(tmp_path / "log").to_transitions()["durations"].tolist() == [3, 3, 1] * 2
    # Treating is always best, so the reference does it with as few visits as it can.
    assert evaluate(simulator.oracle, simulator, 2).value == 28 - 3 * 0.5


def test_a_record_that_stops_between_visits_shows_what_was_paid_until_then():
    data = treat_every(3, censors=True)[1]
    assert data.censored.all() and data.lengths.tolist() == [2, 2]
    assert data.rewards[0, :2].tolist() == [5.5, -0.5] and data.durations[0, 1] == 0.5


@pytest.mark.parametrize(
    ("problem", "visits", "cause"),
    [
        (Counter(drift=1), VISITS, "fare otherwise at stage 4"),
        ("paper-tables", VISITS, "do not depend on the stage"),
        ("smart", VISITS, "no interval beyond it"),
        ("sepsis", [1, 2], "intervals with a price"),
        ("sepsis", {"intervals": [0, 1]}, "An interval"),
        ("sepsis", {"intervals": [1], "price": -1}, "price of a visit"),
        ("sepsis", {"intervals": [1], "cost": 1}, "intervals with a price"),
    ],
)
def test_what_cannot_have_visits_is_refused_with_the_cause(problem, visits, cause):
    with pytest.raises(StagewiseError, match=cause):
        Simulator(problem, visits=visits)


@pytest.mark.parametrize(
    ("preset", "changes"),
    [("sepsis", {"hide_glucose": True, "horizon": 5}), ("epicare", {}), (Dosed(), {})],
)
def test_the_checkers_pass_and_the_kernel_is_the_eager_code(preset, changes):
    settings = {"scenario": preset, "visits": VISITS} | changes
    kernel, eager = (gym.make("stagewise/DTR-v0", compile=one, **settings) for one in (True, False))
    check_dynamics(kernel.unwrapped.simulator)
    check_env(kernel.unwrapped)
    assert kernel.unwrapped._episodes.update.is_compiled
    kernel.action_space.seed(0)
    for seed in range(2):
        found, is_over = [env.reset(seed=seed) for env in (kernel, eager)], False
        while not is_over:
            action = kernel.action_space.sample()
            found = [env.step(action) for env in (kernel, eager)]
            assert np.append(*found[0][:2]) == pytest.approx(np.append(*found[1][:2]), abs=1e-4)
            is_over = found[0][2]


def test_with_doses_the_interval_is_the_last_dose_and_is_rounded():
    simulator = Simulator(Dosed(), visits=VISITS)
    assert str(simulator.doses).endswith("interval from 1 to 4")
    actions = torch.tensor([[0.5, 1.4], [0.5, 2.9], [0.5, 3.1]])
    step = simulator.step(simulator.reset(3, Noise(0)), actions, Noise(1))
    assert step.outcome.duration.tolist() == [1, 2, 4]
    assert collect(simulator, 20, "source").propensities is not None
    assert collect(Simulator(Dosed(), visits=VISITS, doses=3), 5, "source").arms == 9


def test_the_source_sees_sicker_patients_sooner_and_a_diagnosis_finds_the_loss():
    simulator = Simulator(Scenario.preset("sepsis", horizon=8, visits=VISITS))
    data = collect(simulator, 2000, "source")
    abnormal = (data.covariates[:, 0, 1:5] != torch.tensor([1, 1, 1, 2])).sum(dim=1)
    interval = torch.tensor([1.0, 2, 4])[data.actions[:, 0] % 3]
    assert interval[abnormal == 2].mean() < interval[abnormal == 1].mean() - 0.3
    assert simulator.oracle.recommend(data)[data.mask].unique().numel() > 3  # it reads a log too
    found = diagnose(lambda seen: torch.zeros(len(seen), dtype=torch.long), simulator, 2000)
    lost = simulator.dynamics.value() - simulator.dynamics.value(np.eye(24)[[0] * 1440])
    assert not found.rollouts and found.shortfall == pytest.approx(lost, abs=0.06)


def test_a_grid_carries_visits_forward_and_keeps_every_total():
    grid = regular_grid(treat_every(3)[1])
    assert grid.covariates[0, :, 0].tolist() == [0, 0, 0, 3, 3, 3, 6]
    assert grid.covariates[0, :, 1:].T.tolist() == [[*range(7)], [0] + [1] * 6]
    assert grid.rewards[0].tolist() == [0, 0, 5.5, 0, 0, 14.5, 6.5] and grid.propensities is None
    assert {grid.labels[arm] for arm in grid.actions.unique()} == {"1; next visit in 1"}
    with pytest.raises(StagewiseError, match="one of the log's intervals"):
        regular_grid(treat_every(3)[1], 2)
    with pytest.raises(StagewiseError, match="with durations"):
        regular_grid(grid.replace(durations=None))


@pytest.mark.parametrize("step", [0.3, 1, 2.5])
def test_any_log_with_durations_goes_on_a_grid(step):
    rng = np.random.default_rng(0)
    durations, rewards = rng.exponential(size=(2, 30, 4))
    starts = durations.cumsum(axis=1) - durations
    known = {"rewards": rewards, "durations": durations}
    data = Dataset(starts[..., None], rng.integers(2, size=(30, 4)), rewards.sum(axis=1), **known)
    grid = regular_grid(data, step)
    assert grid.follow_up == pytest.approx(data.follow_up) and grid.outcome.equal(data.outcome)
    for patient, row in grid.mask.nonzero().tolist():
        latest = max(start for start in starts[patient] if start <= row * step + 1e-12)
        assert grid.covariates[patient, row, 0] == pytest.approx(latest)
