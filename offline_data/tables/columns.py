"""Finding the columns that a layout names, stage by stage."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from stagewise.core.errors import StagewiseError
from stagewise.core.parsing.raw import RawTable, fold
from stagewise.offline_data.tables.layout import NEVER, Layout

_SUFFIXED = re.compile(r"(.*?\D)([-_. ]?)(\d+)")


class Columns(NamedTuple):
    """Where each variable is: one column in a long table, one for each stage in a wide one."""

    treatment: list[str | None]
    propensity: list[list[str | None]]  # none, one, or one for each arm
    covariates: dict[str, list[str | None]]
    late: list[str]  # columns whose suffix is that of no stage, but after the first
    # Each of these has a column for each stage and any for later periods, or one at the first, or
    # none.
    outcome: list[str | None]
    event: list[str | None]
    censored: list[str | None]
    competing: list[str | None]
    time: list[str | None]
    taken: set[str | None]  # the columns that have a part to play, other than as covariates
    early: Sequence[str] = ()  # baseline covariates whose suffix only looks like a stage's


def split_flag(table: RawTable, stated: str) -> tuple[str, list[str]]:
    """The column and the values in `COLUMN` or `COLUMN=A,B`."""
    name, sign, values = stated.rpartition("=")
    if table.matches(stated) or not sign:
        return stated, []
    return name.strip(), [value.strip() for value in values.split(",")]


def only(columns: list[str | None]) -> str:
    """The first column of a variable."""
    return next(filter(None, columns))


def number_of(column: str | None) -> int | None:
    """The number that ends a column's name."""
    return int(part[3]) if (part := _SUFFIXED.fullmatch(column or "")) else None


def siblings(columns: Iterable[str], stem: str) -> dict[int, str]:
    """The columns that are `stem` and a number, in the order of their numbers."""
    pattern = re.compile(re.escape(fold(stem).rstrip("-_. ")) + r"[-_. ]?(\d+)")
    found = ((pattern.fullmatch(fold(column)), column) for column in columns)
    return dict(sorted((int(match[1]), column) for match, column in found if match))


def numbered_earlier(columns: Iterable[str], stem: str, treatment: str | None) -> list[str]:
    """The siblings whose number is below that of the first `treatment`, as in `x0` beside `A1`."""
    return [c for k, c in siblings(columns, stem).items() if k < (number_of(treatment) or 0)]


def treatments_before(order: list[str], places: list[int], column: str) -> int:
    """How many of the treatments, which are at `places` in the `order`, stand before a column."""
    return sum(place < order.index(column) for place in places)


def _parts(
    table: RawTable, layout: Layout, treatment: list[str | None], new: bool
) -> dict[str, Any]:
    """The fields of `Columns` from `outcome` to `taken`. Patients who are `new` need none."""

    def padded(columns: Sequence[str | None]) -> list[str | None]:
        return [*columns, *[None] * (len(treatment) - len(columns))]

    def staged(name: str | None, required: bool = True, is_flag: bool = False) -> list[str | None]:
        if name is None or table.matches(name):
            return padded([name and table.find(name)])
        if "," in name and required and not layout.stage:
            listed = _listed(table, name)
            return padded([table.find(c) for c in listed if not new or table.matches(c)])
        found = {} if layout.stage or new else siblings(table.columns, name)
        if not found:
            return padded([table.find(name)] if required and not new else [])
        if len(found) == len(treatment) or (is_flag and len(treatment) == 1):
            return list(found.values())
        numbers = map(number_of, treatment)
        return [found.get(t if k is None else k) for t, k in enumerate(numbers, 1)]

    flags = {name: getattr(layout, name) for name in ("event", "censored", "competing")}
    parts = {
        name: staged(stated and split_flag(table, stated)[0], is_flag=True)
        for name, stated in flags.items()
    }
    parts["outcome"] = staged(layout.outcome, is_flag=bool(layout.event))
    parts["time"] = staged(layout.time, required=False)
    if not layout.per_stage and not new and layout.outcome and parts["outcome"] != parts["event"]:
        table.find(layout.outcome)
    others = [staged(name) for name in (layout.id, layout.stage, layout.cluster, layout.weights)]
    taken = {column for columns in (treatment, *parts.values(), *others) for column in columns}
    return parts | {"taken": taken - {None}}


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
        found = [name] if name in groups else [k for k in groups if fold(k) == fold(name)]
        if len(found) == 1:
            return groups[found[0]]
        column = table.find(name)  # one stage's column of a wide table, or an error
        columns = next(columns for columns in groups.values() if column in columns)
        return [entry if entry == column else None for entry in columns]

    treatment = group(layout.treatment)
    propensity = [
        group(name) for name in _listed(table, layout.propensity if horizon is None else None)
    ]
    parts = _parts(table, layout, treatment, horizon is not None)
    taken = parts["taken"] = parts["taken"] | {c for columns in propensity for c in columns if c}
    early = _apart(table, layout, groups, treatment)
    for name in early:
        key = next(key for key, columns in groups.items() if name in columns)
        groups[key] = [None if column == name else column for column in groups[key]]
        groups[name] = [name, *[None] * (len(treatment) - 1)]
    groups = {name: columns for name, columns in groups.items() if any(columns)}
    late = [name for name in late if name not in (*taken, *early, *layout.known_from)]
    if layout.covariates is None:
        names = [name for name in groups if name not in late]
    else:
        names = list(layout.covariates)
        if horizon is None and not layout.stage:
            names += _rest_of_stems(table, layout, treatment, late)
        free = (layout.stage, layout.time, layout.cluster, layout.weights)
        taken = taken - {column for name in free for column in table.matches(name or "")}
    chosen = {name: [None if c in taken else c for c in group(name)] for name in names}
    for name in layout.covariates or ():
        if not any(chosen[name]):
            raise table.error(
                f"{name!r} is the id, treatment, propensity or outcome, so no covariate."
            )
    chosen = {name: columns for name, columns in chosen.items() if any(columns)}
    return Columns(treatment, propensity, chosen, late, **parts, early=early)


def _rest_of_stems(
    table: RawTable, layout: Layout, treatment: list[str | None], late: list[str]
) -> list[str]:
    """The columns of the covariates' stems that are numbered before the first stage.

    One that is `late` is left out if it also stands after the treatments, and else stops this.
    """
    order, named, found = list(table.columns), layout.covariates or (), list[str]()
    for stem in (name for name in named if not table.matches(name)):
        found += [c for c in numbered_earlier(order, stem, treatment[0]) if c not in named]
        run = list(siblings(order, stem).values())
        ahead = order[: order.index(only(treatment[::-1]))]
        if lost := [c for c in run if c in late and c in ahead and c not in named]:
            raise table.error(
                f"{', '.join(lost)} would be left out of the covariate {stem}, since no stage has "
                f"that number. If that came after the treatments, pass --known-from "
                f"{','.join(f'{c}={NEVER}' for c in lost)}. If these are variables of their own, "
                f"list {','.join(run)} as covariates, and give each its stage with --known-from."
            )
    return found


def _apart(
    table: RawTable,
    layout: Layout,
    groups: dict[str, list[str | None]],
    treatment: list[str | None],
) -> list[str]:
    """Numbered columns that are variables of their own, as `x1` to `x9` are beside two stages.

    They stand before the first treatment and their numbers run well past the stages', or they stand
    among the treatments and earlier than their numbers say. A layout also sets a column apart by
    giving it, and not its stem, a stage.
    """
    order, found = list(table.columns), list[str]()
    places = [order.index(column) for column in treatment if column]
    for stem, columns in groups.items():
        if stem in columns or columns == treatment or stem in layout.known_from:
            continue
        run = list(siblings(order, stem).values())
        stands = [treatments_before(order, places, column) for column in run]
        later = {*run} - {*numbered_earlier(order, stem, treatment[0])}
        counted = len(run) > len(treatment) + 1 and not any(stands)
        sooner = any(0 < place < len(places) for place in stands) and any(
            column and treatments_before(order, places, column) < stage
            for stage, column in enumerate(columns)
        )
        stated = any(
            column in columns or (column in later and layout.known_from[column] != NEVER)
            for column in {*run} & {*layout.known_from}
        )
        if stated or ((counted or sooner) and layout.covariates is None):
            found += run
    return found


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
    propensity = [] if optional else _listed_propensities(table, layout)
    parts = _parts(table, layout, treatments, optional)
    parts["taken"] |= {column for columns in propensity for column in columns}
    return Columns(treatments, propensity, covariates, [], **parts)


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
