"""Scenarios, the batched simulator and its environments. Importing registers the Gymnasium ids."""

from stagewise.envs.adapters import registration
from stagewise.envs.adapters.safety import SafetyVectorWrapper, SafetyWrapper
from stagewise.envs.adapters.single import DTREnv
from stagewise.envs.adapters.vector import DTRVectorEnv
from stagewise.envs.contract.checks import check_dynamics
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.records import Censoring, Outcome, State, Step, TrueState
from stagewise.envs.references import RandomPolicy
from stagewise.envs.scenario import Scenario, presets
from stagewise.envs.simulator import Simulator
from stagewise.envs.twins.dynamics import Twin

__all__ = [
    "Censoring",
    "DTREnv",
    "DTRVectorEnv",
    "Declaration",
    "Dynamics",
    "Outcome",
    "RandomPolicy",
    "SafetyVectorWrapper",
    "SafetyWrapper",
    "Scenario",
    "Simulator",
    "State",
    "Step",
    "TabularDynamics",
    "TrueState",
    "Twin",
    "check_dynamics",
    "presets",
]

registration.register()
