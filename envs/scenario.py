"""Families of problems. A scenario and an instance seed fix one problem."""

import dataclasses
from typing import Any

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.options import Count, check
from stagewise.envs import outside
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problems import PRESETS, PROBLEMS
from stagewise.envs.problems.paper_settings import PaperSettings


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario(PaperSettings):
    """The settings of a problem. The defaults are the preset `paper-tables`.

    The paper's settings are fields, and other families use those that they declare. Their further
    settings are kept in `options`; `preset` and `replace` take both kinds alike.
    """

    name: str = "paper-tables"  # the label in results
    family: str = "paper"  # which dynamics: a built-in problem, or `package.module:Class`
    optimal_dominance: bool = True  # see the `smart` family
    options: dict[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.options.keys() - _own_names(self.family):
            raise unknown("scenario field", name, _names(self.family))
        if outside.is_outside(self.family):  # its sizes are whatever its class makes them
            dynamics = self._build(0)
            for name in ("horizon", "covariates"):
                object.__setattr__(self, name, check(name, getattr(dynamics, name, None), Count))
            fixed = {"horizon": self.horizon, "covariates": self.covariates}
        else:
            checked = vars(self._settings())
            object.__setattr__(self, "options", {k: checked[k] for k in _own_names(self.family)})
            fixed = dict(PROBLEMS[self.family].fixed)
        for name in _FIELDS.keys() - _names(self.family):
            if getattr(self, name) != fixed.get(name, _FIELDS[name]):
                raise _inapplicable(self.family, name, fixed)

    @classmethod
    def preset(cls, name: str, /, **changes: Any) -> "Scenario":
        """A named scenario, or a `Dynamics` named as `package.module:Class`, with any changes."""
        if outside.is_outside(name):
            own = {key: changes[key] for key in _own_names(name) if key in changes}
            others = {key: value for key, value in changes.items() if key not in own}
            scenario = cls(name=name, family=name, options=own)
            return scenario.replace(**others) if others else scenario
        if not isinstance(name, str) or name not in PRESETS:
            raise unknown("preset", name, PRESETS)
        family, preset = PRESETS[name]
        values = PROBLEMS[family].defaults | dict(PROBLEMS[family].fixed) | dict(preset.changes)
        fields = {key: values.pop(key) for key in _FIELDS if key in values}
        return cls(name=name, family=family, options=values, **fields).replace(**changes)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed."""
        family = changes.get("family", self.family)
        options = dict(changes.pop("options", self.options if family == self.family else {}))
        own = _own_names(family) if "family" not in changes else []
        for name in list(changes):
            if name in own or name not in vars(self):
                options[name] = changes.pop(name)
        changed = dataclasses.replace(self, options=options, **changes)
        for name in changes.keys() & {"horizon", "covariates"}:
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

    def _settings(self) -> Any:
        return PROBLEMS[self.family].settings(**self.settings)

    def _build(self, seed: int) -> Dynamics:
        if outside.is_outside(self.family):
            return outside.build(self.family, self.options, seed)
        return PROBLEMS[self.family].build(self._settings(), seed)


_FIELDS = {
    field.name: field.default
    for field in dataclasses.fields(Scenario)
    if field.name not in ("name", "family", "options")
}


def _names(family: str) -> list[str]:
    """The settings of a family."""
    if outside.is_outside(family):
        return [name for name in outside.parameters(family) if name != "seed"]
    if family not in PROBLEMS:
        raise unknown("family", family, PROBLEMS)
    return list(PROBLEMS[family].defaults)


def _own_names(family: str) -> list[str]:
    """Those of them that are kept in `options`."""
    return [name for name in _names(family) if outside.is_outside(family) or name not in _FIELDS]


def _inapplicable(family: str, name: str, fixed: dict[str, Any]) -> StagewiseError:
    if name in ("horizon", "covariates"):
        return StagewiseError(f"The {family} family always has {name}={fixed[name]}.")
    return StagewiseError(f"{name} does not apply to the {family} family.")


def setting_names(preset: object) -> list[str]:
    """The names that `Scenario.preset` takes after `preset`."""
    family = PRESETS[preset][0] if isinstance(preset, str) and preset in PRESETS else None
    own = _own_names(str(family or preset)) if family or outside.is_outside(preset) else []
    return ["family", *_FIELDS, *own]


def presets() -> dict[str, str]:
    """The presets' names, each with a one-line description."""
    return {name: preset.description for name, (_, preset) in PRESETS.items()}
