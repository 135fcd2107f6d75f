"""An agent's options as the settings that a study runs."""

import inspect
import itertools
import json
import re
from typing import Any

from stagewise.agents.registry import options_of
from stagewise.core.errors import StagewiseError

_SINGLE = (bool, int, float, str)
_SINGLE_TYPE = re.compile(r"\b(bool|int|float|str|Literal)\b")
_LIST_TYPE = re.compile(
    r"list|tuple|sequence|iterable|collection|array|tensor|\bany\b", re.IGNORECASE
)


def settings_of(label: str, agent: Any, options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """By label, the options of each combination of the swept ones. `agent` is a class.

    A list is swept if its parameter takes a single value, by its annotation or else its default.
    So `hidden = [64, 64]` stays whole for an agent that wants a list. The table `sweep` is always
    swept.
    """
    parameters = options_of(agent)
    swept = {
        name: values
        for name, values in options.items()
        if isinstance(values, list | tuple) and name in parameters and _is_single(parameters[name])
    }
    fixed = {name: value for name, value in options.items() if name not in swept}
    if "sweep" in fixed and "sweep" not in parameters:
        if not isinstance(stated := fixed.pop("sweep"), dict):
            raise StagewiseError(f"The sweep of {label} must be a table of lists, not {stated!r}.")
        swept |= stated
    for name, values in swept.items():
        if not isinstance(values, list | tuple) or not values:
            raise StagewiseError(f"The sweep of {label} needs a list of values for {name}.")
    found = {}
    for values in itertools.product(*swept.values()):
        setting = dict(zip(swept, values, strict=True))
        found[f"{label}[{in_words(setting)}]" if setting else label] = fixed | setting
    return found


def in_words(setting: dict[str, Any]) -> str:
    """Some options, as a label has them."""
    return ", ".join(f"{name}={spelled(value)}" for name, value in setting.items())


def _is_single(parameter: inspect.Parameter) -> bool:
    if parameter.annotation is not parameter.empty:
        kind = re.sub(r"Between\(.*?'\)|Literal\[.*?\]", " str ", str(parameter.annotation))
        if _LIST_TYPE.search(kind) or _SINGLE_TYPE.search(kind):
            return not _LIST_TYPE.search(kind)
    return isinstance(parameter.default, _SINGLE)


def spelled(value: Any) -> str:
    """An option's value, as a label has it."""
    return value if isinstance(value, str) else json.dumps(value)
