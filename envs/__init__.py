"""Scenarios, the batched simulator and its environments. Importing registers the Gymnasium ids."""

from stagewise.envs.adapters import registration
from stagewise.envs.adapters.single import DTREnv
from stagewise.envs.adapters.vector import DTRVectorEnv
from stagewise.envs.dynamics import Dynamics, Outcome
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.references import RandomPolicy
from stagewise.envs.scenario import Scenario, presets
from stagewise.envs.simulator import Simulator, State, Step

__all__ = [
    "DTREnv",
    "DTRVectorEnv",
    "Dynamics",
    "Outcome",
    "RandomPolicy",
    "Scenario",
    "Simulator",
    "State",
    "Step",
    "TabularDynamics",
    "presets",
]

registration.register()
