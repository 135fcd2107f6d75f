"""From any problem and the setting `visits`, to the problem with chosen visits."""

from stagewise.core.errors import StagewiseError
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.solved import exact_tables
from stagewise.envs.stepper import Stepper
from stagewise.envs.visits.dynamics import Visited
from stagewise.envs.visits.finite import FiniteVisited
from stagewise.envs.visits.setting import MEASURE, Visits
from stagewise.envs.visits.trials import require_one_law


def with_visits(dynamics: Dynamics, visits: Visits, our_class: type) -> Visited:
    """`our_class` is as a `Stepper` takes it."""
    stepper = Stepper(dynamics, our_class)
    if MEASURE in stepper.outline.measures:
        raise StagewiseError(f"This problem already has a measure called {MEASURE}.")
    if stepper.horizon < max(2, visits.intervals[-1]):
        raise StagewiseError(
            f"Visits need a horizon of 2 or more, and no interval beyond it. It is "
            f"{stepper.horizon}, and the longest interval is {visits.intervals[-1]}."
        )
    if exact_tables(dynamics):
        return FiniteVisited(stepper, visits)
    require_one_law(stepper)
    return Visited(stepper, visits)
