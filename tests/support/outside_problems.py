"""Problems as a researcher might write them."""

from pathlib import Path

import numpy as np
import torch

from stagewise.core import Doses
from stagewise.envs import Dynamics, Outcome, TabularDynamics


def random_tables(seed, states=5, arms=3):
    """Keywords of a small problem with masks, an ending and rewards on each transition."""
    rng = np.random.default_rng(seed)
    allowed = rng.random((states, arms)) < 0.6
    allowed[np.arange(states), rng.integers(arms, size=states)] = True
    return {
        "transitions": rng.dirichlet(np.ones(states), (states, arms)),
        "rewards": rng.normal(size=(states, arms, states)),
        "start": np.append(rng.dirichlet(np.ones(states - 1)), 0),
        "terminal": [states - 1],
        "allowed": allowed,
    }


class Ward(TabularDynamics):
    def __init__(self, horizon=3, effect=1.0, seed=0):
        tables = random_tables(seed)
        super().__init__(**tables | {"rewards": effect * tables["rewards"]}, horizon=horizon)


class Ladder(Dynamics):
    """A dose may rise by one step at most, and the reward is the next level. High levels leave."""

    horizon, covariates, arms = 4, 2, 4

    def allowed_treatments(self, state):
        return torch.arange(4, device=state.covariates.device) <= state.last_action[:, None] + 2

    def rule(self, state):
        return (state.last_action + 2).clamp(max=3) * (state.covariates[:, 1] > 0)

    def advance(self, state, action, best, noise):
        after = 0.5 * state.covariates + noise.normal(len(state), 2)
        after[:, 0] += 0.3 * action * state.covariates[:, 1].sign()
        return Outcome(after[:, 0], after, after[:, 0] > 2)


class Stuck(Ladder):
    def allowed_treatments(self, state):
        return super().allowed_treatments(state) & (state.stage != 1)


class Frail(Dynamics):
    """A hidden state of mixed types, measures and a reference. Only the frail need treating."""

    horizon, covariates, exact = 3, 1, True

    def initial_hidden(self, patients, noise):
        return {"frail": noise.uniform(patients) < 0.3, "doses": torch.zeros(patients, 2, 1).int()}

    def observe(self, hidden, stage, noise):
        return hidden["frail"][:, None] + 0.5 * noise.normal(len(hidden["frail"]), 1)

    def q_star(self, state):
        frail = state.hidden["frail"].float()
        return torch.stack([1 - frail, frail], dim=1) + self.horizon - 1 - state.stage

    def advance(self, state, action, best, noise):
        frail, doses = state.hidden["frail"], state.hidden["doses"]
        return Outcome(
            (action == frail).float(),
            hidden={"doses": doses + action[:, None, None].int(), "frail": frail},
            measures={"harm": (action == 1) & ~frail, "score": doses[:, 0, 0]},
        )

    def reference_policies(self):
        return {"by-reading": lambda seen: seen.covariates[:, 0] > 0.7}


class WrongQ(Frail):
    def q_star(self, state):
        return 2 * super().q_star(state)


class TwoDrugs(Dynamics):
    """Two stages, two doses on unlike ranges, and best doses that are linear in the covariates."""

    horizon, covariates, exact = 2, 2, True
    doses = Doses([0, 0], [1, 10], ["pill", "drip"])

    def initial(self, patients, noise):
        return 2 * noise.uniform(patients, 2) - 1

    def rule(self, state):
        return self.doses.from_unit(0.6 * state.covariates)

    def dose_value(self, state, dose):
        return -(self.doses.to_unit(dose) - 0.6 * state.covariates).square().sum(dim=1)

    def reward(self, state, action, best, noise):
        return TwoDrugs.dose_value(self, state, action) + 0.1 * noise.normal(len(state))

    def transition(self, state, action, noise):
        return self.initial(len(state), noise)


class Rationed(Dynamics):
    """A treatment costs 1, and gains a uniform amount that is known beforehand.

    Over T stages, the best policy at a cost of T s treats the top share s, for T s (1 - s / 2).
    """

    covariates = 1

    def __init__(self, horizon=3):
        self.horizon = horizon

    def initial(self, patients, noise):
        return noise.uniform(patients, 1)

    def rule(self, state):
        return torch.ones_like(state.last_action)

    def advance(self, state, action, best, noise):
        gain = action * state.covariates[:, 0]
        return Outcome(gain, self.initial(len(state), noise), measures={"given": action})


class Dripped(TwoDrugs):
    """The drip is the cost. The rule gives 10 over two stages, and the least is 0."""

    exact, dose_value = False, Dynamics.dose_value

    def advance(self, state, action, best, noise):
        reward, after = self.reward(state, action, best, noise), self.initial(len(state), noise)
        return Outcome(reward, after, measures={"drip": action[:, 1]})


class Titration(Dynamics):
    """A dose raises the next level by `effect`, and the level is paid. A dose also pays `slope`.

    A dose above a half ends the episode with a chance of `danger` for each unit of the excess.
    """

    covariates, doses = 1, Doses(0, 1)

    def __init__(self, horizon=3, slope=0.0, effect=0.0, danger=0.0, pay=0.0):
        self.horizon, self.slope, self.effect = horizon, slope, effect
        self.danger, self.pay = danger, pay

    def initial(self, patients, noise):
        return 0.1 * noise.normal(patients, 1)

    def rule(self, state):
        return torch.ones(len(state), 1)

    def advance(self, state, dose, best, noise):
        count, excess = len(state), dose[:, 0] - 0.5
        reward = self.pay + state.covariates[:, 0] + self.slope * excess
        level = self.effect * excess[:, None] + 0.1 * noise.normal(count, 1)
        ended = noise.uniform(count) < self.danger * excess
        reward = reward + 0.02 * noise.normal(count)
        return Outcome(reward, level, ended=ended, measures={"drug": dose[:, 0]})


class Staged(Dynamics):
    """A drug whose gain depends on the stage alone."""

    horizon, covariates, gains = 3, 1, (1.0, 3.0, 2.0)

    def rule(self, state):
        return torch.full((len(state),), 1)

    def advance(self, state, action, best, noise):
        reward = self.gains[state.stage] * action + noise.normal(len(state))
        return Outcome(reward, state.covariates, measures={"drug": action == 1})


class FromFile(Dynamics):
    """Treatment pays the number in a file."""

    horizon, covariates, arms = 1, 1, 2

    def __init__(self, path):
        self.effect = float(Path(path).read_text())

    def rule(self, state):
        return torch.ones(len(state), dtype=torch.long)

    def reward(self, state, action, best, noise):
        return self.effect * action.float()

    def transition(self, state, action, noise):
        return state.covariates
