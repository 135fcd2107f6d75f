"""A problem with its settings. A scenario and an instance seed fix one instance of the problem."""

import os
from collections.abc import Mapping
from typing import Any

from stagewise.core.costs import Limit, as_limit, as_table
from stagewise.core.errors import StagewiseError, task_hint, unknown
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Count, check, converted
from stagewise.envs.contract import outside
from stagewise.envs.discretized import Discretized, LevelCount
from stagewise.envs.dynamics import Dynamics, innermost
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.problem import Problem
from stagewise.envs.problems import PRESETS, PROBLEMS
from stagewise.envs.twins.dynamics import Twin
from stagewise.envs.twins.storage import is_twin_file
from stagewise.envs.visits.building import with_visits
from stagewise.envs.visits.setting import as_visits

_LEVELS, _LIMIT, _VISITS = COMMON = ("doses", "limit", "visits")  # no family has to declare them
_SIZES = ("horizon", "covariates")
# In a file, these settings stand beside the family's name, and the others under `options`.
_OUTER = PROBLEMS["paper"].defaults | {"optimal_dominance": True}


@described_as(PROBLEMS["paper"].settings)
class Scenario:
    """A problem with its `settings`. By default, the preset `paper-tables`.

    Each problem declares and checks settings of its own, which can also be read as attributes. Any
    dosing problem also takes `doses=K`, which turns each dose's range into K even levels. Any
    problem takes a `limit`, such as `{"drugs": 2}`, on the expected sum of one of its measures. If
    its dynamics do not depend on the stage, `visits={"intervals": [1, 2, 4], "price": 0.03}` lets
    the agent choose when to see each patient next.

    Args:
        name: the label in results.
        family: the problem: a built-in one's name, `package.module:Class`, or a twin's file.
        options: settings as a table, which may also hold one that is called `name` or `family`.
        settings: the family's, by name. The others keep the family's defaults. Those that follow
            are the paper's model's.
        horizon, covariates: its sizes before any `visits`; None where each instance draws its own.
    """

    name: str
    family: str
    horizon: int
    covariates: int
    _settings: dict[str, Any]

    def __init__(
        self,
        *,
        name: str = "paper-tables",
        family: str = "paper",
        options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        given, declared = settings | dict(options or {}), _declared(check("family", family, str))
        for key in given.keys() - {*declared, *_SIZES, *COMMON}:
            if key in _OUTER:
                raise StagewiseError(f"{key} does not apply to the {family} family.")
            raise unknown("scenario field", key, declared)
        chosen, sizes = {key: given.pop(key) for key in declared if key in given}, {}
        if not outside.is_outside(family):
            checked = vars(_problem(family).settle(chosen))
            chosen = {key: checked[key] for key in declared}
            sizes = {k: v for k, v in {**checked, **_problem(family).fixed}.items() if k in _SIZES}
        if given.get(_LEVELS) is not None:
            chosen[_LEVELS] = converted(_LEVELS, given[_LEVELS], LevelCount)
        if limit := as_limit(given.get(_LIMIT)):
            chosen[_LIMIT] = as_table(limit)
        if visits := as_visits(given.get(_VISITS)):
            chosen[_VISITS] = visits.as_table()
        vars(self).update(name=check("name", name, str), family=family, _settings=chosen)
        if len(sizes) < len(_SIZES) or self._common(_LEVELS):
            dynamics = self._in_levels(self._own(0))  # its sizes are whatever its class makes them
            for key in (key for key in _SIZES if key not in sizes):
                sizes[key] = check(key, getattr(dynamics, key, None), Count)
        vars(self).update(sizes)
        for key in given.keys() & sizes.keys():
            if given[key] != sizes[key]:
                raise StagewiseError(f"The {family} family always has {key}={sizes[key]}.")

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_settings", ()):
            raise AttributeError(f"This scenario has no setting {name!r}.")
        return self._settings[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A scenario never changes. Its replace gives another.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.name, self.family))

    def __repr__(self) -> str:
        stated = ", ".join(f"{name}={value!r}" for name, value in self._describe().items())
        return f"Scenario({stated})"

    @classmethod
    def preset(cls, name: PathLike, /, **changes: Any) -> "Scenario":
        """A named scenario, with any changes.

        Args:
            name: one of `presets()`, a `Dynamics` as `package.module:Class`, or a twin's file.
            changes: settings of its family, by name.
        """
        name = os.fspath(name) if isinstance(name, os.PathLike) else name
        if outside.is_outside(name) or is_twin_file(name):
            return cls._changed(name, name, {}, changes)
        if not isinstance(name, str) or name not in PRESETS:
            if hint := task_hint(name):
                raise StagewiseError(f"Unknown preset {name!r}.{hint}")
            raise unknown("preset", name, PRESETS)
        family, preset = PRESETS[name]
        return cls._changed(name, family, preset.changes, changes)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed. Another `family` starts from its own defaults.

        Args:
            changes: settings of its family, by name.
        """
        return self._changed(self.name, self.family, self._settings, changes)

    @classmethod
    def _changed(
        cls, name: str, family: str, settings: Mapping[str, Any], changes: dict[str, Any]
    ) -> "Scenario":
        declared = _declared(family)
        options = {key: value for key, value in changes.items() if key in declared}
        others = {key: value for key, value in changes.items() if key not in declared}
        kept = settings if others.get("family", family) == family else {}
        options = {**kept, **others.pop("options", {}), **options}
        options |= {key: others.pop(key) for key in others.keys() - {"name", "family"}}
        return cls(**{"name": name, "family": family} | others, options=options)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that this family has, by name."""
        return dict(self._settings)

    @property
    def source(self) -> str:
        """Who designed the problem."""
        return self.family if outside.is_outside(self.family) else _problem(self.family).source

    @property
    def _options(self) -> dict[str, Any]:
        outer = () if outside.is_outside(self.family) else _OUTER
        return {key: value for key, value in self._settings.items() if key not in outer}

    def _describe(self) -> dict[str, Any]:
        """The constructor's arguments, as files have them."""
        described = {key: getattr(self, key) for key in ("name", "family", *_SIZES)}
        options = self._options
        described |= {key: value for key, value in self._settings.items() if key not in options}
        return described | ({"options": options} if options else {})

    @classmethod
    def _described(cls, stored: dict[str, Any]) -> "Scenario":
        """From `_describe`. Early files have all of the paper's settings, whatever the family."""
        family = check("family", stored.get("family", "paper"), str)
        if outside.is_outside(family):  # its sizes are a record, and its settings are its `options`
            return cls(**{key: value for key, value in stored.items() if key not in _OUTER})
        idle = [(key, value) for key, value in _OUTER.items() if key not in _declared(family)]
        return cls(**{key: value for key, value in stored.items() if (key, value) not in idle})

    @property
    def _limit(self) -> Limit | None:
        return as_limit(self._common(_LIMIT))

    def _under(self, limit: Limit) -> "Scenario":
        if _LIMIT in _declared(self.family):
            raise StagewiseError(
                f"{self.family} has an argument of its own called limit. To put a limit on one of "
                "its measures, give Simulator an instance of the class."
            )
        return self.replace(limit=limit)

    def _common(self, name: str) -> Any:
        """A setting that all families have, unless a researcher's class has one of that name."""
        return None if name in _declared(self.family) else self._settings.get(name)

    def _build(self, seed: int) -> Dynamics:
        dynamics = self._own(seed)
        if visits := as_visits(self._common(_VISITS)):
            our_class = class_to_trust(dynamics, not outside.is_outside(self.family))
            dynamics = with_visits(dynamics, visits, our_class)
        return self._in_levels(dynamics)

    def _own(self, seed: int) -> Dynamics:
        declared = _declared(self.family)
        settings = {key: value for key, value in self._settings.items() if key in declared}
        if outside.is_outside(self.family):
            return outside.build(self.family, settings, seed)
        problem = _problem(self.family)
        return problem.build(problem.settle(settings), seed)

    def _in_levels(self, dynamics: Dynamics) -> Dynamics:
        levels = self._common(_LEVELS)
        return dynamics if levels is None else Discretized(dynamics, levels)


def class_to_trust(dynamics: Dynamics, is_built_in: bool) -> type:
    """What a `Stepper` takes as `our_class`. Tables and twins are our code, whoever made them."""
    kind = type(innermost(dynamics))
    return kind if is_built_in or kind is Twin else TabularDynamics


def _problem(family: str) -> Problem:
    """A built-in family, or the one whose only member is in a twin's file."""
    if is_twin_file(family):
        return Problem(lambda *_: Twin.load(family), {}, source="fitted to a log")
    if family not in PROBLEMS:
        raise unknown("family", family, PROBLEMS)
    return PROBLEMS[family]


def _declared(family: str) -> list[str]:
    """The names of a family's own settings."""
    if outside.is_outside(family):
        return [name for name in outside.parameters(family) if name != "seed"]
    return list(_problem(family).defaults)


def setting_names(preset: object) -> list[str]:
    """The names that `Scenario.preset` takes after `preset`, or refuses as another family's."""
    family = PRESETS[preset][0] if isinstance(preset, str) and preset in PRESETS else None
    declared = _declared(str(family or preset)) if family or outside.is_outside(preset) else []
    return ["family", *_OUTER, *declared, *COMMON]


def presets() -> dict[str, str]:
    """The presets' names, each with a one-line description."""
    return {name: preset.description for name, (_, preset) in PRESETS.items()}
