"""From an environment's arguments to its simulator."""

from typing import Any

from stagewise.core.errors import StagewiseError, UnknownKeywordError
from stagewise.core.utilities.naming import was_named
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.scenario import COMMON, Scenario, setting_names
from stagewise.envs.simulator import Simulator

SimulatorLike = Simulator | Scenario | Dynamics | dict[str, Any] | str


def make_simulator(
    problem: SimulatorLike, instance_seed: int, changes: dict[str, Any]
) -> Simulator:
    """The simulator that an environment's arguments describe."""
    if unknown := changes.keys() - {*_keywords(problem), *COMMON, "name", "options"}:
        try:
            return _simulator(problem, instance_seed, changes)
        except StagewiseError as error:  # in Python's own words, which TorchRL looks for
            said = f"The environment got an unexpected keyword argument {min(unknown)!r}. {error}"
            raise UnknownKeywordError(said) from error
    return _simulator(problem, instance_seed, changes)


def _keywords(problem: SimulatorLike) -> list[str]:
    if isinstance(problem, Scenario):
        return [*setting_names(None), *problem.settings]
    return setting_names(problem)


def _simulator(problem: SimulatorLike, instance_seed: int, changes: dict[str, Any]) -> Simulator:
    if isinstance(problem, Simulator | Dynamics):
        if others := changes.keys() - set(COMMON):
            raise StagewiseError(
                f"A ready-made problem cannot change its {', '.join(sorted(others))}."
            )
        if isinstance(problem, Dynamics):
            return Simulator(problem, instance_seed, **changes)
        if not changes:
            return problem
        if problem.scenario:
            return Simulator(problem.scenario.replace(**changes), problem.seed)
        kept: dict[str, Any] = {"limit": problem.limit}
        return Simulator(problem.dynamics, problem.seed, **kept | changes)
    if isinstance(problem, dict):
        problem = Scenario._described(problem)
    if isinstance(problem, Scenario):
        return Simulator(problem.replace(**changes), instance_seed)
    return Simulator(Scenario.preset(problem, **changes), instance_seed)


def foreign_code(arguments: dict[str, Any]) -> str:
    """The `module:Class` that arguments from a file would import, unless the user has named it."""
    scenario = arguments.get("scenario")
    names = (
        scenario.get("family") if isinstance(scenario, dict) else scenario,
        arguments.get("family"),
    )
    return next((str(name) for name in names if is_outside(name) and not was_named(str(name))), "")
