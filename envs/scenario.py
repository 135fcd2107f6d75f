"""A problem with its settings. A scenario and an instance seed fix one instance of the problem."""

from collections.abc import Mapping
from typing import Any

from stagewise.core.costs import Limit, as_limit, as_table
from stagewise.core.errors import StagewiseError, task_hint, unknown
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.options import Count, check, converted
from stagewise.envs.contract import outside
from stagewise.envs.discretized import Discretized, LevelCount
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problems import PRESETS, PROBLEMS

_LEVELS, _LIMIT = _COMMON = ("doses", "limit")  # the settings that no family has to declare
_SIZES = ("horizon", "covariates")
# In a file, these settings stand beside the family's name, and the others under `options`.
_OUTER = PROBLEMS["paper"].defaults | {"optimal_dominance": True}


@described_as(PROBLEMS["paper"].settings)
class Scenario:
    """A family of problems, and its `settings`. By default, the preset `paper-tables`.

    Each family declares and checks settings of its own, which can also be read as attributes. Any
    dosing problem also takes `doses=K`, which turns each dose's range into K even levels. Any
    problem takes a `limit`, such as `{"drugs": 2}`, on the expected sum of one of its measures.

    Args:
        name: the label in results.
        family: the dynamics: a built-in problem's name, or `package.module:Class`.
        options: settings as a table, which may also hold one that is called `name` or `family`.
        settings: the family's, by name. The others keep the family's defaults. Those that follow
            are the paper's model's.
        horizon, covariates: the problem's sizes; None where each instance draws its own.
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
        for key in given.keys() - {*declared, *_SIZES, *_COMMON}:
            if key in _OUTER:
                raise StagewiseError(f"{key} does not apply to the {family} family.")
            raise unknown("scenario field", key, declared)
        chosen, sizes = {key: given.pop(key) for key in declared if key in given}, {}
        if not outside.is_outside(family):
            checked = vars(PROBLEMS[family].settle(chosen))
            chosen = {key: checked[key] for key in declared}
            sizes = {k: v for k, v in {**checked, **PROBLEMS[family].fixed}.items() if k in _SIZES}
        if given.get(_LEVELS) is not None:
            chosen[_LEVELS] = converted(_LEVELS, given[_LEVELS], LevelCount)
        if limit := as_limit(given.get(_LIMIT)):
            chosen[_LIMIT] = as_table(limit)
        vars(self).update(name=check("name", name, str), family=family, _settings=chosen)
        if len(sizes) < len(_SIZES) or self._common(_LEVELS):
            dynamics = self._build(0)  # its sizes are whatever its class makes them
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
    def preset(cls, name: str, /, **changes: Any) -> "Scenario":
        """A named scenario, with any changes.

        Args:
            name: one of `presets()`, or a `Dynamics` as `package.module:Class`.
            changes: settings of its family, by name.
        """
        if outside.is_outside(name):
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
        return self.family if outside.is_outside(self.family) else PROBLEMS[self.family].source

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
        declared = _declared(self.family)
        settings = {key: value for key, value in self._settings.items() if key in declared}
        if outside.is_outside(self.family):
            dynamics = outside.build(self.family, settings, seed)
        else:
            problem = PROBLEMS[self.family]
            dynamics = problem.build(problem.settle(settings), seed)
        levels = self._common(_LEVELS)
        return dynamics if levels is None else Discretized(dynamics, levels)


def _declared(family: str) -> list[str]:
    """The names of a family's own settings."""
    if outside.is_outside(family):
        return [name for name in outside.parameters(family) if name != "seed"]
    if family not in PROBLEMS:
        raise unknown("family", family, PROBLEMS)
    return list(PROBLEMS[family].defaults)


def setting_names(preset: object) -> list[str]:
    """The names that `Scenario.preset` takes after `preset`, or refuses as another family's."""
    family = PRESETS[preset][0] if isinstance(preset, str) and preset in PRESETS else None
    declared = _declared(str(family or preset)) if family or outside.is_outside(preset) else []
    return ["family", *_OUTER, *declared, *_COMMON]


def presets() -> dict[str, str]:
    """The presets' names, each with a one-line description."""
    return {name: preset.description for name, (_, preset) in PRESETS.items()}
