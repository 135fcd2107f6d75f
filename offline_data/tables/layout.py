"""Which column of a table is what."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.files import PathLike, read_toml
from stagewise.core.options import Count, Options, Positive, check, check_names
from stagewise.offline_data.tables.raw import RawTable, fold

_SUFFIXED = re.compile(r"(.*?\D)([-_. ]?)(\d+)")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout(Options):
    """How to read a table. These are the keywords of `read_table` and the keys of a layout file."""

    id: str | None = None  # optional in a wide table
    stage: str | None = None  # numbers or dates; without it, the table is wide
    treatment: str | None = None  # in a wide table, the columns' common stem
    outcome: str | None = None
    covariates: Sequence[str] | None = None  # by default, all other usable columns
    categorical: Sequence[str] = ()  # covariates whose numbers are codes
    propensity: str | Sequence[str] | None = None  # a column of known chances, or one for each arm
    propensity_of: str | None = None  # "received" or a label; by default the data tell which
    arms: Sequence[str] | None = None  # the treatments' labels; by default those that are found
    blank_is_no_decision: bool = False  # also where no column tells who had none
    success: str | None = None  # the outcome's label that counts as 1, if it is no Yes or No
    # Whether `stage` names visits of one schedule, or is a time that only orders each patient's.
    visits: Literal["auto", "schedule", "order"] = "auto"
    # A wide table's columns, stage by stage: {"treatment": column, "covariates": [columns]}.
    # `covariates` above then names the baseline columns.
    stages: Sequence[dict[str, Any]] = ()
    minimize: bool = False  # a smaller outcome is better
    horizon: Count | None = None  # keep only the patients with exactly this many stages
    time: str | None = None  # when visits and measurements happened; by default `stage`
    bandwidth: Positive | None = None  # of the smoothing kernel, in days or the time's own unit
    missing: Sequence[str] = ()  # further spellings of a missing value, "-999" or "smoke=9"
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None  # such as "%d/%m/%Y"
    encoding: str | None = None
    sheet: str | None = None  # an Excel sheet, or an object in an R file

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("covariates", "categorical", "missing", "arms"):
            if (values := getattr(self, name)) is not None:
                listed = values if isinstance(values, list | tuple) else [values]
                object.__setattr__(self, name, [str(value) for value in listed])
        if not self.treatment and not self.stages:
            raise StagewiseError(
                "Name the treatment column, or give a layout file with [[stages]]."
            )
        if self.stage and (self.stages or not self.id):
            raise StagewiseError(
                "A long table, with a stage column, needs an id and no [[stages]]."
            )
        for stage in self.stages:
            if not isinstance(stage, dict) or "treatment" not in stage:
                raise StagewiseError("Each [[stages]] entry needs a treatment column.")
            for key in stage.keys() - {"treatment", "covariates", "propensity"}:
                raise unknown("key of [[stages]]", key, ["treatment", "covariates", "propensity"])
            check("a stage's treatment", stage["treatment"], str)

    @classmethod
    def of(cls, file: PathLike | None, **options: Any) -> "Layout":
        """The layout in a TOML file, if any, overridden by `options`."""
        options = (read_toml(file) if file else {}) | options
        check_names("table option", options, cls)
        return cls(**options)

    @property
    def key(self) -> str:
        """A name that the header row must hold."""
        return self.treatment or self.stages[0]["treatment"]


class Columns(NamedTuple):
    """Where each variable is: one column in a long table, one for each stage in a wide one."""

    treatment: list[str | None]
    propensity: list[list[str | None]]  # none, one, or one for each arm
    covariates: dict[str, list[str | None]]
    late: list[str]  # columns whose suffix is that of no stage, but after the first


def locate(table: RawTable, layout: Layout, horizon: int | None = None) -> Columns:
    """Resolve the layout's names. With a trained `horizon`, later stages' columns may be absent."""
    if layout.stages:
        return _locate_listed(table, layout, optional=horizon is not None)
    assert layout.treatment
    groups: dict[str, list[str | None]] = {name: [name] for name in table.columns}
    late: list[str] = []
    if not layout.stage:
        groups, late = _group_by_suffix(table, layout.treatment, horizon)

    def group(name: str) -> list[str | None]:
        found = [key for key in groups if key == name] or [
            k for k in groups if fold(k) == fold(name)
        ]
        if len(found) == 1:
            return groups[found[0]]
        column = table.find(name)  # one stage's column of a wide table, or an error
        columns = next(columns for columns in groups.values() if column in columns)
        return [entry if entry == column else None for entry in columns]

    treatment = group(layout.treatment)
    propensity = [
        group(name) for name in _listed(table, layout.propensity if horizon is None else None)
    ]
    roles = (layout.id, layout.stage, layout.outcome, layout.time)
    taken = {
        *treatment,
        *(column for columns in propensity for column in columns),
        *(c for name in roles if name for c in table.matches(name)),
    } - {None}
    if layout.covariates is None:
        chosen = {
            name: columns for name, columns in groups.items() if not {*taken, *late} & set(columns)
        }
    else:
        chosen = {name: group(name) for name in layout.covariates}
        taken -= {*table.matches(layout.stage or ""), *table.matches(layout.time or "")}
    for name, columns in chosen.items():
        if taken & set(columns):
            raise table.error(
                f"{name!r} is the id, treatment, propensity or outcome, so no covariate."
            )
    return Columns(treatment, propensity, chosen, [name for name in late if name not in taken])


def _listed(table: RawTable, names: str | Sequence[str] | None) -> list[str]:
    if not isinstance(names, str):
        return list(names or ())
    return [names] if table.matches(names) else [name.strip() for name in names.split(",")]


def _group_by_suffix(
    table: RawTable, treatment: str, horizon: int | None
) -> tuple[dict[str, list[str | None]], list[str]]:
    """Columns by stem, and the late ones. One without a stage's suffix is of the first stage."""
    parts = {name: part for name in table.columns if (part := _SUFFIXED.fullmatch(name))}
    stem = fold(treatment).rstrip("-_. ")
    own = {int(part[3]): part[2] for part in parts.values() if fold(part[1]) == stem}
    if not own:
        table.find(treatment)  # a single stage, or a misspelling
    numbers = sorted(own)
    if numbers and horizon:
        numbers += range(numbers[-1] + 1, numbers[-1] + 1 + horizon - len(numbers))
    stages = max(len(numbers), 1)
    groups: dict[str, list[str | None]] = {}
    spelling, late = {stem: treatment}, []
    staged = {fold(part[1]) for part in parts.values() if int(part[3]) in numbers}
    for name in table.columns:
        part = parts.get(name)
        if not (part and int(part[3]) in numbers):
            key, stage = name, 0
            if part and numbers and int(part[3]) > numbers[0]:
                marked = part[2] and part[2] in own.values()
                # Measured between or after the stages, it would reveal the future.
                late += [name] if marked or fold(part[1]) in staged else []
        else:
            key, stage = spelling.setdefault(fold(part[1]), part[1]), numbers.index(int(part[3]))
        columns = groups.setdefault(key, [None] * stages)
        if columns[stage]:
            raise table.error(f"{columns[stage]!r} and {name!r} are the same variable and stage.")
        columns[stage] = name
    return groups, late


def _locate_listed(table: RawTable, layout: Layout, optional: bool) -> Columns:
    def find(name: str, stage: int) -> str | None:
        return None if optional and stage and not table.matches(name) else table.find(name)

    covariates: dict[str, list[str | None]] = {}
    listed = [layout.covariates or [], *(stage.get("covariates", []) for stage in layout.stages)]
    for stage, names in zip([0, *range(len(layout.stages))], listed, strict=True):
        names = [names] if isinstance(names, str) else names
        for name, column in (
            names.items() if isinstance(names, dict) else zip(names, names, strict=True)
        ):
            if layout.outcome and fold(column) == fold(layout.outcome):
                raise table.error(f"{column!r} is the outcome, so no covariate.")
            covariates.setdefault(name, [None] * len(layout.stages))[stage] = find(column, stage)
    treatments = [find(stage["treatment"], index) for index, stage in enumerate(layout.stages)]
    return Columns(
        treatments, [] if optional else _listed_propensities(table, layout), covariates, []
    )


def _listed_propensities(table: RawTable, layout: Layout) -> list[list[str | None]]:
    """Each stage's own; or the layout's, as a stem with the stages' numbers or for all alike."""
    own = [_listed(table, stage.get("propensity")) for stage in layout.stages]
    common = _listed(table, layout.propensity)
    if common and any(own):
        raise StagewiseError("Give propensities in [[stages]] or for all stages, not both.")
    if len({len(names) for names in own}) > 1:
        raise StagewiseError("Give as many propensity columns for each stage as for the others.")

    def at(name: str, stage: int) -> str:
        numbered = (
            found for mark in ("", "_", ".") for found in table.matches(f"{name}{mark}{stage}")
        )
        return table.find(name if table.matches(name) else next(numbered, name))

    by_stage = [[at(name, t) for name in names or common] for t, names in enumerate(own, start=1)]
    return [list(columns) for columns in zip(*by_stage, strict=True)]
