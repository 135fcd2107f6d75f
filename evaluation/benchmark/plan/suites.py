"""Suites: each is a folder with a suite.toml, and for a leaderboard a stored.json."""

import os
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.files import PathLike, read_toml
from stagewise.core.utilities.naming import was_named
from stagewise.core.utilities.options import check
from stagewise.core.utilities.reachable import is_library
from stagewise.evaluation.benchmark.plan import keys
from stagewise.evaluation.benchmark.plan.plain import listed, plain
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.run import Kind
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.records.study import Settings
from stagewise.evaluation.estimators.interface import is_built_in
from stagewise.offline_data.behaviors import names_code
from stagewise.offline_data.mixtures import terms

BUILT_IN = Path(__file__).parents[1] / "suites"


class Suite(NamedTuple):
    """A suite as its file has it. Nothing that it names has been imported."""

    folder: Path
    settings: Settings

    @classmethod
    def find(cls, given: PathLike) -> Self | None:
        """A built-in one by its name, with or without its version, or else any by its folder."""
        name = _newest().get(str(given), given)
        folder = BUILT_IN / name if name in _names() else Path(given).resolve()
        if not (folder / "suite.toml").is_file():
            return None
        table = read_toml(folder / "suite.toml") | {"name": folder.name}
        if table.get("leaderboard"):
            table["leaderboard"] = folder.name if name in _names() else str(folder)
        return cls(folder, keys.overridden(Settings(), table))

    @classmethod
    def open(cls, given: PathLike) -> Self:
        """`find`, for one that must exist."""
        if not isinstance(given, os.PathLike):
            check("suite", given, str)
        if suite := cls.find(given):
            return suite
        if Path(given).is_dir():
            raise StagewiseError(
                f"{given} has no suite.toml. If it is a result folder, `stagewise freeze` makes a "
                "suite of it."
            )
        raise unknown("suite", given, [*_newest(), *_names()])

    @property
    def name(self) -> str:
        """That of its folder."""
        return self.folder.name

    @property
    def has_tasks(self) -> bool:
        """Whether it is a leaderboard of agents."""
        return bool(self.settings.leaderboard) and self.settings.kind == "agent"

    @property
    def modules(self) -> list[str]:
        """The researcher's, which running it imports."""
        return sorted({name.partition(":")[0] for name in _code_of(self.settings)})

    def stored(self, trials: float = 1) -> StoredRuns:
        """Its rivals' runs, within a budget of trials."""
        return StoredRuns.read(self.folder / "stored.json", trials)

    def trusted(self, names: Any = ()) -> Settings:
        """Its settings, if the user has named all the code in them that running it would import.

        `names` are modules or `module:Class`. A variant of other code is left out, and so keeps its
        stored runs but cannot be run again.
        """
        settings = self.settings
        modules = {check("trust", name, str).partition(":")[0] for name in listed(plain(names))}

        def foreign(code: Iterable[str]) -> list[str]:
            return [name for name in code if not _is_named(name, modules)]

        def runnable(variants: Table) -> Table:
            return {k: v for k, v in variants.items() if not foreign(_code_in(v, settings.kind))}

        grids = [grid | {"variants": runnable(grid.get("variants", {}))} for grid in settings.grid]
        if found := foreign(_code_of(settings)):
            module = found[0].partition(":")[0]
            raise StagewiseError(
                f"{self.name} runs {found[0]}, which is code that you have not named. To let it be "
                f"imported, add --trust {module} (trust={module!r})."
            )
        return settings.replace(variants=runnable(settings.variants), grid=grids)


def _code_of(settings: Settings) -> Iterator[str]:
    """Each `module:Class` in some settings, apart from their variants."""
    yield from _code_in(settings.estimators, "estimator")
    yield from _code_in(settings.by_problem, settings.kind)
    for grid in settings.grids:
        yield from _code_in([grid.agents, grid.options], settings.kind)
        for key, value in grid.axes.items():
            if key in ("behavior", "floor"):
                names = (name for one in listed(value) for _, name in terms(str(one)))
                yield from filter(names_code, names)
            elif key == "control" and isinstance(value, dict):
                yield from _code_in([value.get("with"), value.get("without")], settings.kind)
            elif key not in Brief.model_fields:
                yield from _code_in(value, "agent")


def _code_in(value: Any, kind: Kind) -> Iterator[str]:
    """Every text with a colon, at any depth, but for a built-in estimator with its setting."""
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _code_in(inner, kind)
    elif (
        isinstance(value, str) and ":" in value and not (kind == "estimator" and is_built_in(value))
    ):
        yield value


def _is_named(name: str, modules: Collection[str]) -> bool:
    """A module of the researcher's own that this program has imported counts as named."""
    module = name.partition(":")[0]
    is_imported = module in sys.modules and not is_library(module)
    return module in modules or is_imported or was_named(name)


def settings_of(given: Mapping[str, Any], named: Collection[str] = ()) -> Settings:
    """From a study's keys, which may extend a suite. The user has `named` some code elsewhere."""
    table = dict(given)
    suite, trust = table.pop("extends", None), listed(plain(table.pop("trust", [])))
    if suite is None:
        return keys.overridden(Settings(), table)
    return keys.extended(Suite.open(suite).trusted([*trust, *named]), table)


def study_file(path: PathLike) -> Table:
    """Its keys. The folder of a suite that it extends is looked for beside it."""
    table = read_toml(path)
    if isinstance(suite := table.get("extends"), str) and not is_built_in_suite(suite):
        beside = Path(path).parent / suite
        table["extends"] = beside if beside.is_dir() else suite
    return table


def is_built_in_suite(name: str) -> bool:
    """With or without its version."""
    return name in (*_names(), *_newest())


def built_in_suites() -> list[Suite]:
    """Every version of each."""
    return list(map(Suite.open, _names()))


def suites() -> dict[str, str]:
    """The built-in suites' names, each with a one-line description."""
    found = {suite.name: suite.settings.description for suite in built_in_suites()}
    newest = {bare: f"The newest version, which is {name}." for bare, name in _newest().items()}
    return dict(sorted((found | newest).items()))


def _names() -> list[str]:
    return sorted(file.parent.name for file in BUILT_IN.glob("*/suite.toml"))


def _newest() -> dict[str, str]:
    """For each suite whose name ends in a version, its newest by the bare name."""
    parts = (name.rpartition("-") for name in _names())
    numbered = sorted((int(version), bare) for bare, _, version in parts if version.isdecimal())
    return {bare: f"{bare}-{version}" for version, bare in numbered}
