"""Scenarios, the batched simulator and its environments. Importing registers the Gymnasium ids."""

from stagewise.envs import registration
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.references import RandomPolicy
from stagewise.envs.scenario import Scenario, presets
from stagewise.envs.simulator import Simulator, State, Step
from stagewise.envs.single import DTREnv
from stagewise.envs.vector import DTRVectorEnv

__all__ = [
    "DTREnv",
    "DTRVectorEnv",
    "Dynamics",
    "RandomPolicy",
    "Scenario",
    "Simulator",
    "State",
    "Step",
    "presets",
]

registration.register()
