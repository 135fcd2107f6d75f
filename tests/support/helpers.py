import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from stagewise.agents.registry import tags_of
from stagewise.core import StagewiseError
from stagewise.envs import Dynamics, Scenario, Simulator
from stagewise.offline_data import DoseNoise, collect

ROOT = Path(__file__).parents[2]
COLUMNS = {"id": "patient", "stage": "visit", "treatment": "drug", "outcome": "score"}
# Options under which an agent is quick, and still learns an easy problem.
SMALL = {
    "auto": {"folds": 2},
    "joint": {"sweeps": 4},
    "fqi": {"trees": 6, "learning_rate": 0.5},
    "policy-tree": {"depth": 3},
    "belief": {"steps": 30},
    "counterfactual": {"steps": 10, "learning_rate": 0.02, "model_steps": 100},
    "swl-adaptive": {"steps": 6},
    "swl": {"attention_steps": 10},
    "dt": {"steps": 80, "learning_rate": 0.01, "batch_size": 128},
    "caps": {"steps": 150, "learning_rate": 0.01},
    "lagrangian": {"learner": "fqi", "options": {"trees": 6, "learning_rate": 0.5}},
    "iql": {"steps": 150, "target_update": 5},
}


def small_options(name):
    deep = {"steps": 40, "learning_rate": 0.03} if tags_of(name).deep else {}
    return deep | SMALL.get(name, {})


def simulator(preset="paper-tables", seed=0, **changes):
    return Simulator(Scenario.preset(preset, **changes), seed)


def cut_short(monkeypatch, preset, stages, seed=0, **changes):
    """A preset with at most so many stages, for devices and tracers on which each is slow."""
    monkeypatch.setattr("stagewise.envs.problems.chemo._STEPS", stages)
    monkeypatch.setattr("stagewise.envs.problems.glucose.GlucoseSettings.horizon", stages)
    if (problem := simulator(preset, seed, **changes)).horizon > stages:
        with contextlib.suppress(StagewiseError):  # where the horizon is no setting
            problem = simulator(preset, seed, horizon=stages, **changes)
    return problem


def always(action):
    return lambda seen: torch.full_like(seen.last_action, action)


def constant_dose(dose):
    return lambda seen: torch.full_like(seen.last_action, dose)


def trial(patients=40, stages=3, seed=0):
    """A small long table with a text covariate and gaps. The drug helps when `level` is high."""
    rng = np.random.default_rng(seed)
    level = rng.normal(size=(patients, stages)).round(2)
    drug = rng.random((patients, stages)) < 0.5
    score = (np.sign(level) * (2 * drug - 1)).sum(axis=1) + rng.normal(size=patients).round(2)
    return pd.DataFrame(
        {
            "patient": np.repeat([f"p{i:03d}" for i in range(patients)], stages),
            "visit": np.tile(np.arange(1, stages + 1), patients),
            "site": np.repeat(rng.choice(["Zürich", "Bern", "Genève"], patients), stages),
            "level": level.ravel(),
            "pulse": np.where(
                rng.random(level.size) < 0.15, np.nan, (70 + 9 * level.ravel()).round(1)
            ),
            "drug": np.where(drug, "yes", "no").ravel(),
            "score": np.repeat(score.round(2), stages),
        }
    )


class Messy(Dynamics):
    """Unlike every preset: correlated, skewed and binary covariates, a rule of other functions,
    nonlinear main effects, heavy-tailed noise, and effects that depend on the last treatment."""

    horizon, covariates = 3, 8

    def initial(self, patients, noise):
        z = 0.8 * noise.normal(patients, 8) + 0.6 * noise.normal(patients)[:, None]
        return torch.cat([z[:, :4], (0.7 * z[:, 4:6]).exp(), (z[:, 6:] > 0.5).float()], dim=1)

    def effect(self, state):
        x = state.covariates
        shape = (1.5 * x[:, 0]).sin() + x[:, 1].abs() - 0.8 + 0.7 * x[:, 4].log() - x[:, 6] + 0.3
        return shape + 0.4 * (state.last_action == 1) * x[:, 2]

    def rule(self, state):
        return (self.effect(state) > 0).long()

    def reward(self, state, action, best, noise):
        x = state.covariates
        heavy = noise.normal(len(x)) * (0.6 * noise.normal(len(x))).exp()
        return (2 * action - 1) * self.effect(state) + x[:, 3] + 0.5 * x[:, 2] ** 2 + heavy

    def transition(self, state, action, noise):
        fresh = self.initial(len(state), noise)
        drifting = 0.6 * state.covariates[:, :4] + 0.8 * fresh[:, :4]
        return torch.cat([drifting, fresh[:, 4:6], state.covariates[:, 6:]], dim=1)


def narrow_log(problem, patients=200, seed=0):
    """Doses of about a half, with a standard deviation of a twentieth of their range."""
    return collect(problem, patients, DoseNoise(constant_dose(0.5), 0.05), seed=seed)
