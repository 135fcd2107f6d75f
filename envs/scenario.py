"""A family of problems with its settings. A scenario and an instance seed fix one problem."""

import dataclasses
from typing import Any

from stagewise.core.costs import Limit, as_limit, as_table
from stagewise.core.errors import StagewiseError, task_hint, unknown
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.options import Count, check, converted
from stagewise.envs.contract import outside
from stagewise.envs.discretized import Discretized, LevelCount
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problems import PRESETS, PROBLEMS

_OWN: Any = type("FamilyDefault", (), {"__repr__": lambda _: "the family's default"})()
_LEVELS, _LIMIT = _COMMON = ("doses", "limit")  # the settings that no family has to declare
_SIZES = ("horizon", "covariates")
# What a field reads where the family has no such setting, and the only value that it takes there.
_IDLE = PROBLEMS["paper"].defaults | {"optimal_dominance": True}
# What the constructor has always given these families, where `preset` gives their own default.
_CONSTRUCTED = {"smart": "reward_noise", "sepsis": "horizon", "icu-sepsis": "horizon"}


@described_as(PROBLEMS["paper"].settings)
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Scenario:
    """A family of problems, and its `settings`. By default, the preset `paper-tables`.

    Each family declares and checks settings of its own, which `preset` and `replace` take by name.
    Any dosing problem also takes `doses=K`, which turns each dose's range into K even levels. Any
    problem takes a `limit`, such as `{"drugs": 2}`, on the expected sum of one of its measures.

    Attributes:
        horizon, covariates: the problem's sizes; None where each instance draws its own.
        name: the label in results.
        family: the dynamics: a built-in problem's name, or `package.module:Class`.
        optimal_dominance: in `smart`, whether the best first treatment is the same under random and
            under optimal later ones.
        options: the family's settings that have no field here. Most of the fields are settings of
            the paper's model.
    """

    horizon: int = _OWN
    covariates: int = _OWN
    rule: str = _OWN
    terms: str = _OWN
    shared: bool = _OWN
    random_signs: bool = _OWN
    important_stages: int = _OWN
    effect: str = _OWN
    base_scale: float = _OWN
    reward_noise: float = _OWN
    stage_noise: float = _OWN
    transition_noise: float = _OWN
    hidden_covariates: int = _OWN
    observation_noise: float = _OWN
    dropout: float = _OWN
    name: str = "paper-tables"
    family: str = "paper"
    optimal_dominance: bool = _OWN
    options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        family, own = check("family", self.family, str), _own_names(self.family)
        check("name", self.name, str)
        for name in self.options.keys() - {*own, *_COMMON}:
            raise unknown("scenario field", name, _names(family))
        common: dict[str, Any] = {}
        if self._levels is not None:
            common[_LEVELS] = converted(_LEVELS, self._levels, LevelCount)
        if self._limit is not None:
            common[_LIMIT] = as_table(self._limit)
        object.__setattr__(self, "options", self._own_options | common)
        given = {name: value for name in _IDLE if (value := getattr(self, name)) is not _OWN}
        if outside.is_outside(family):
            settings, fixed = dict[str, Any](), dict[str, Any]()
            given = {name: value for name, value in given.items() if name not in _SIZES}
        else:
            problem = PROBLEMS[family]
            usual = {name: _IDLE[name] for name in _IDLE if name == _CONSTRUCTED.get(family)}
            chosen = {k: v for k, v in (usual | given).items() if k in problem.defaults}
            checked = problem.settle(chosen | self.options)
            sizes = {name: getattr(checked, name) for name in _SIZES if hasattr(checked, name)}
            fixed = sizes | dict(problem.fixed)
            settings = {name: getattr(checked, name) for name in problem.defaults}
            object.__setattr__(self, "options", {name: settings.pop(name) for name in own} | common)
        for name, value in (_IDLE | fixed | settings).items():
            object.__setattr__(self, name, value)
        if (unstated := [name for name in _SIZES if name not in fixed | settings]) or self._levels:
            dynamics = self._build(0)  # its sizes are whatever its class makes them
            for name in unstated:
                object.__setattr__(self, name, check(name, getattr(dynamics, name, None), Count))
        for name in given.keys() - settings.keys():
            if given[name] != getattr(self, name):
                raise _inapplicable(family, name, vars(self))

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
            own = {key: changes[key] for key in _own_names(name) if key in changes}
            others = {key: value for key, value in changes.items() if key not in own}
            scenario = cls(name=name, family=name, options=own)
            return scenario.replace(**others) if others else scenario
        if not isinstance(name, str) or name not in PRESETS:
            if hint := task_hint(name):
                raise StagewiseError(f"Unknown preset {name!r}.{hint}")
            raise unknown("preset", name, PRESETS)
        family, preset = PRESETS[name]
        values = PROBLEMS[family].defaults | dict(preset.changes)
        fields = {key: values.pop(key) for key in _IDLE if key in values}
        return cls(name=name, family=family, options=values, **fields).replace(**changes)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed.

        Args:
            changes: settings of its family, by name.
        """
        family = changes.get("family", self.family)
        _names(family)  # which refuses an unknown one
        options = dict(changes.pop("options", self.options if family == self.family else {}))
        own = _own_names(family) if "family" not in changes else []
        for name in list(changes):
            if name in own or name not in vars(self):
                options[name] = changes.pop(name)
        kept = {} if outside.is_outside(family) else PROBLEMS[family].defaults
        fields = {k: v for k, v in self.settings.items() if k in kept and k not in self.options}
        named = {"name": self.name, "family": family, "options": options}
        changed = type(self)(**named | fields | changes)
        for name in changes.keys() & _SIZES:
            if getattr(changed, name) != changes[name]:
                raise _inapplicable(family, name, vars(changed))
        return changed

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that this family has, by name."""
        own = _own_names(self.family)
        return {k: getattr(self, k) for k in _names(self.family) if k not in own} | self.options

    @property
    def source(self) -> str:
        """Who designed the problem."""
        return self.family if outside.is_outside(self.family) else PROBLEMS[self.family].source

    def _describe(self) -> dict[str, Any]:
        """The constructor's arguments: only what is true of this family, as JSON values."""
        fields = {name: getattr(self, name) for name in _SIZES}
        fields |= {k: v for k, v in self.settings.items() if k not in self.options}
        options = {"options": dict(self.options)} if self.options else {}
        return {"name": self.name, "family": self.family} | fields | options

    @property
    def _levels(self) -> int | None:
        return self._common(_LEVELS)

    @property
    def _limit(self) -> Limit | None:
        return as_limit(self._common(_LIMIT))

    def _under(self, limit: Limit) -> "Scenario":
        if _LIMIT in _own_names(self.family):
            raise StagewiseError(
                f"{self.family} has an argument of its own called limit. To put a limit on one of "
                "its measures, give Simulator an instance of the class."
            )
        return self.replace(limit=limit)

    def _common(self, name: str) -> Any:
        """A setting that all families have, unless a researcher's class has one of that name."""
        return None if name in _own_names(self.family) else self.options.get(name)

    @property
    def _own_options(self) -> dict[str, Any]:
        own = _own_names(self.family)
        return {name: value for name, value in self.options.items() if name in own}

    def _build(self, seed: int) -> Dynamics:
        levels = self._levels
        if outside.is_outside(self.family):
            dynamics = outside.build(self.family, self._own_options, seed)
        else:
            problem = PROBLEMS[self.family]
            dynamics = problem.build(problem.settle(self.settings), seed)
        return dynamics if levels is None else Discretized(dynamics, levels)


def _names(family: str) -> list[str]:
    """The settings of a family."""
    if outside.is_outside(family):
        return [name for name in outside.parameters(family) if name != "seed"]
    if family not in PROBLEMS:
        raise unknown("family", family, PROBLEMS)
    return list(PROBLEMS[family].defaults)


def _own_names(family: str) -> list[str]:
    """Those of them that are kept in `options`."""
    return [name for name in _names(family) if outside.is_outside(family) or name not in _IDLE]


def _inapplicable(family: str, name: str, fixed: dict[str, Any]) -> StagewiseError:
    if name in _SIZES:
        return StagewiseError(f"The {family} family always has {name}={fixed[name]}.")
    return StagewiseError(f"{name} does not apply to the {family} family.")


def setting_names(preset: object) -> list[str]:
    """The names that `Scenario.preset` takes after `preset`."""
    family = PRESETS[preset][0] if isinstance(preset, str) and preset in PRESETS else None
    own = _own_names(str(family or preset)) if family or outside.is_outside(preset) else []
    return ["family", *_IDLE, *own, *_COMMON]


def presets() -> dict[str, str]:
    """The presets' names, each with a one-line description."""
    return {name: preset.description for name, (_, preset) in PRESETS.items()}
