"""An agent's search space, and the settings that are drawn from it."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from torch.quasirandom import SobolEngine

from stagewise.agents.base import Agent
from stagewise.agents.registry import agent_class, options_of, takes
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.options import Count, converted

Setting = dict[str, Any]
_SEED = 0  # of the design, which is part of what a trial's number means
_POINTS = 64  # of the design for each trial, among which a small space's settings are found
_DIGITS = 3
SET_BY_RUN = ("seed", "feedback", "device")


def draw_trials(
    agent: Any, trials: int, *, doses: bool = False, fixed: Mapping[str, Any] | None = None
) -> list[Setting]:
    """The options of an agent's first trials, as a study draws them. The first has none.

    They are points of a scrambled Sobol sequence, so a larger budget only adds to a smaller one. No
    setting is drawn twice, so a space with few settings gives fewer trials.

    Args:
        agent: a name or a class with a `search_space`, or such a space itself. That gives each
            option a list of values, or a range: `(low, high)` or `(low, high, "log")`. A range is
            of whole numbers if both ends are, unless the option's default is a float. A value that
            is listed twice comes twice as often.
        trials: how many settings to try, the default among them.
        doses: whether the problem has doses. Any `dose_search_space` of the agent then holds.
        fixed: the options that the agent has in every trial, and that are therefore not drawn.
    """
    trials, fixed = converted("trials", trials, Count), dict(fixed or {})
    cls = None if isinstance(agent, Mapping) else agent_class(agent)
    space = agent if cls is None else space_of(cls, doses)
    space = {name: values for name, values in _checked(space, cls).items() if name not in fixed}
    defaults = {name: one.default for name, one in options_of(cls).items() if name in space}
    found: list[Setting] = [{}]
    for drawn in _design(space, _POINTS * trials) if space else ():
        if len(found) == trials:
            break
        if isinstance(cls, type) and issubclass(cls, Agent):
            unused = cls(**drawn | fixed)._switched_off()
            drawn = {name: value for name, value in drawn.items() if name not in unused}
        if all(defaults | drawn != defaults | earlier for earlier in found):
            found.append(drawn)
    return found


def space_of(agent: Any, doses: bool) -> Any:
    """What an agent declares for a kind of action; empty if it declares nothing."""
    usual = getattr(agent, "search_space", {})
    return getattr(agent, "dose_search_space", usual) if doses else usual


def _design(space: Mapping[str, Any], points: int) -> Iterator[Setting]:
    for point in SobolEngine(len(space), scramble=True, seed=_SEED).draw(points).tolist():
        yield {name: _at(space[name], share) for name, share in zip(space, point, strict=True)}


def _at(values: Any, share: float) -> Any:
    """The value that has this share of an option's values below it."""
    if not isinstance(values, tuple):
        return values[min(int(share * len(values)), len(values) - 1)]
    low, high, *is_log = values
    is_whole = isinstance(low, int) and isinstance(high, int)
    end = high + 1 if is_whole else high
    value = low * (end / low) ** share if is_log else low + (end - low) * share
    if is_whole:
        return min(int(value), high)
    step = min(value, high - low) if is_log else high - low  # what its digits are counted from
    digits = _DIGITS - 1 - int(f"{step:e}".partition("e")[2])
    return min(max(round(value, digits), float(low)), float(high))


def _checked(space: Any, agent: Any) -> dict[str, Any]:
    """With each list in plain JSON values, as a result folder will hold them."""
    whose = f"The search_space of {getattr(agent, '__name__', 'an agent')}"
    if not isinstance(space, Mapping):
        raise StagewiseError(f"{whose} must be a dict from options to their values, not {space!r}.")
    found, parameters = {}, options_of(agent)
    for name, values in space.items():
        if name in SET_BY_RUN:
            raise StagewiseError(f"{whose} has {name}, which a study sets for each run.")
        if agent is not None and not takes(agent, name):
            raise unknown("option in a search_space", name, parameters)
        is_real = name in parameters and isinstance(parameters[name].default, float)
        found[name] = _range(values, is_real) if isinstance(values, tuple) else _list(values)
        if not found[name]:
            raise StagewiseError(
                f"{whose} gives {name} {values!r}. Give a list of JSON values, or a range with the "
                'lower end first: (low, high), or above 0 also (low, high, "log").'
            )
    return found


def _range(values: tuple[Any, ...], is_real: bool) -> tuple[Any, ...] | None:
    ends, scale = _list(list(values[:2])) or [], values[2:]
    if len(ends) < 2 or not all(type(end) in (int, float) for end in ends) or ends[0] >= ends[1]:
        return None
    if scale and (scale != ("log",) or ends[0] <= 0):
        return None
    return (*(map(float, ends) if is_real else ends), *scale)


def _list(values: Any) -> list[Any] | None:
    try:
        values = list(values) if isinstance(values, range) else values
        plain = json.loads(
            json.dumps(values, allow_nan=False, default=lambda array: array.tolist())
        )
    except (AttributeError, TypeError, ValueError):
        return None
    return plain if isinstance(plain, list) else None
