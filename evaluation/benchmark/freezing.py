"""`freeze`: a finished study as a leaderboard. It reads the results, and imports no one's code."""

import collections
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import ConvertError

from stagewise.agents.registry import AGENTS
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike, write_text
from stagewise.core.utilities.options import Count, converted
from stagewise.evaluation.benchmark.plan.labels import is_our_estimator
from stagewise.evaluation.benchmark.plan.problems import cell_log, own_names, same_log, signature
from stagewise.evaluation.benchmark.plan.suites import is_built_in_suite
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import GRID_NAMES, Cell, Table
from stagewise.evaluation.benchmark.records.header import Entry, Header
from stagewise.evaluation.benchmark.records.names import TUNING_FROM, seed_words
from stagewise.evaluation.benchmark.records.run import Run, Signature
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.store.folder import Contents, Folder
from stagewise.evaluation.benchmark.store.results import names_in

_ABOUT = "A leaderboard. Its runs are in stored.json, and hold only for these cells."
_OF_DATASET = ("scenario", "patients", "behavior", "horizon")  # which a standard dataset fixes


def freeze(results: PathLike, out: PathLike, seeds: int | None = None) -> Path:
    """Turn a finished study into a leaderboard: a folder with its suite and its stored runs.

    `Study.suite`, `load_task`, `load_tasks` and `check_suite` take that folder as they take `core`.
    Every agent of the study becomes a rival. Your own problem's module, and any file that its
    settings name, are not copied: whoever opens the suite needs them too.

    Args:
        results: a result folder in which every agent has run on every problem.
        out: the new folder, which is returned. Its name is the leaderboard's, such as `clinic-1`.
        seeds: how many of the study's seeds to keep. By default all that are for reporting.
    """
    target, contents = Path(out), Folder(results).read()
    if is_built_in_suite(target.name):
        raise StagewiseError(f"{target.name} is a built-in suite. Give yours another name.")
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        raise StagewiseError(f"{out} exists, and a leaderboard never changes. Give a new version.")
    header, names = contents.header, names_in(results, contents.header)
    kept = _seeds(header, seeds)
    stored = stored_runs(contents, names, kept)
    suite = tomlkit.document().add(tomlkit.comment(_ABOUT))
    try:
        suite.update(_suite(contents, names, stored, target.name, kept))
    except ConvertError as error:
        raise StagewiseError(f"A suite's settings must be TOML values: {error}.") from error
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        write_text(Path(scratch, "suite", "suite.toml"), suite.as_string())
        stored.write(Path(scratch, "suite", "stored.json"))
        Path(scratch, "suite").replace(target)
    for name in {name for cell in header.cells for name in own_names(cell) if "__main__:" in name}:
        warnings.warn(
            f"Only a script that defines {name} can open {out}. To share the leaderboard, define "
            "that in a module, and run the study again.",
            stacklevel=2,
        )
    return target


def stored_runs(contents: Contents, names: dict[str, str], seeds: list[int]) -> StoredRuns:
    """A folder's runs at these seeds, if they are all there and all fair."""
    header, runs = contents.header, [run for run in contents.runs if run.seed in seeds]
    for reason in _unfinished(contents, names, runs, seeds):
        raise StagewiseError(f"This study cannot become a leaderboard. {reason}")
    known = {(cell.key, seed): [found] for (cell, seed), found in contents.stored.logs.items()}
    for run in runs:
        if run.log_signature:
            known.setdefault((run.cell.key, run.seed), []).append(run.log_signature)
    logs = {
        (cell, seed): _log(cell, seed, known.get((cell.key, seed), []), names[cell.problem])
        for cell in header.cells
        for seed in seeds
    }
    cells = {cell.key: cell for cell in header.cells}  # an early run's has no digests of files
    runs = [run.replace(cell=cells.get(run.cell.key, run.cell)) for run in runs]
    return StoredRuns(header.kind, header.eval_patients, logs, runs)


def _seeds(header: Header, count: int | None) -> list[int]:
    seeds = [seed for seed in header.seeds if seed < TUNING_FROM]
    if not seeds:
        raise StagewiseError(
            f"A leaderboard reports seeds below {TUNING_FROM}, and these are tuning's."
        )
    count = len(seeds) if count is None else converted("seeds", count, Count)
    if count > len(seeds):
        raise StagewiseError(f"The study has {seed_words(seeds)}, and not {count} seeds.")
    seeds = seeds[:count]
    if seeds != list(range(seeds[0], seeds[-1] + 1)):
        raise StagewiseError(
            f"A leaderboard's seeds have no gaps, but these are {seed_words(seeds)}."
        )
    return seeds


def _unfinished(
    contents: Contents, names: dict[str, str], runs: list[Run], seeds: list[int]
) -> Iterable[str]:
    """Each reason why these runs would not make a whole and fair leaderboard."""
    header = contents.header
    if header.closed:
        yield f"It {header.closed}."
    if len(names) < len(header.cells):
        yield "A problem of a leaderboard has one kind of feedback, and here some have both."
    for name in header.sent:
        yield f"{name} cannot be imported by that name. Make it a class at the top of a module."
    for run in runs:
        if run.status == "failed":
            yield f"{run.agent} failed on {names[run.cell.problem]}. Run the study again."
        if getattr(run, "privileged", False) and not run.reference:
            yield f"The policy of {run.agent} is privileged: it saw the true state."
    done = {(run.agent, *run.task) for run in runs}
    references = {run.agent for run in runs if run.reference}
    for label in dict.fromkeys([*header.agents, *(run.agent for run in runs)]):
        for problem, name in names.items():
            lacking = [seed for seed in seeds if (label, problem, seed) not in done]
            if lacking and not (label in references and lacking == seeds):
                yield f"{label} has no run on {name} at {seed_words(lacking)}."
    trials = collections.Counter((run.agent, run.cell.problem, run.trial) for run in runs)
    for (label, problem, trial), count in trials.items():
        if count < len(seeds):
            yield f"{label} lacks some seeds of trial {trial} on {names[problem]}."


def _log(cell: Cell, seed: int, recorded: list[Signature], problem: str) -> Signature:
    """The signature of the log that a task's runs had."""
    if not recorded and own_names(cell):
        raise StagewiseError(
            f"No run on {problem} has recorded its log. Run the study in a new folder, with an "
            "agent that learns from one."
        )
    first, *others = recorded or [signature(cell_log(cell, seed))]
    if not all(same_log(first, other) for other in others):
        raise StagewiseError(
            f"The runs on {problem} at seed {seed} had unlike logs, so its code changed between "
            "them. Run the study again with --rerun-changed."
        )
    return first


def _suite(
    contents: Contents, names: dict[str, str], stored: StoredRuns, name: str, seeds: list[int]
) -> Table:
    """The keys of its file."""
    header, kind = contents.header, contents.header.kind
    labels = dict.fromkeys(run.agent for run in stored.runs if not run.reference)
    ours = [k for k in labels if (k in AGENTS if kind == "agent" else is_our_estimator(k))]
    entries = {label: header.agents.get(label) for label in labels}
    plain = [k for k in ours if not (entry := entries[k]) or entry.meaning == {"agent": k}]
    variants = {label: entry for label, entry in entries.items() if label not in plain}
    keys: Table = {
        "description": header.description,
        "leaderboard": name,
        "ranked_by": header.ranked_by,
    }
    keys |= {"seeds": len(seeds), "first_seed": seeds[0], "eval_patients": header.eval_patients}
    keys |= {
        "compile": header.compile,
        "ladder": header.ladder,
        "online_steps": header.online_steps,
        "new_patients": header.new_patients,
    }
    keys |= {"rivals": plain, "variants": {k: _variant(v, kind) for k, v in variants.items()}}
    grids = [_grid(cell, header, names[cell.problem], variants) for cell in header.cells]
    return {"agents": []} | {key: value for key, value in keys.items() if value} | {"grid": grids}


def _grid(cell: Cell, header: Header, problem: str, variants: dict[str, Entry | None]) -> Table:
    brief = header.briefs.get(cell.problem, Brief()).replace(problem=problem)
    table = cell.table | ({"ladder_rungs": cell.ladder_rungs} if header.ladder else {})
    if cell.horizon is None:
        del table["horizon"]
    if cell.standard_dataset:
        table = {
            k: v
            for k, v in table.items()
            if k == "limit" or k not in (*_OF_DATASET, *cell.settings)
        }
    grid = brief.model_dump(exclude_defaults=True)
    grid |= {GRID_NAMES.get(key, key): _uncrossed(key, value) for key, value in table.items()}
    if pair := header.control_settings.get(problem):
        sides = {"with": pair.with_it, "without": pair.without_it}
        if not any(entry.sent for entry in sides.values()):
            tables = {side: _variant(entry, header.kind) for side, entry in sides.items()}
            grid["control"] = {"ability": pair.ability, **tables}
    varying = {label: entry for label, entry in variants.items() if entry and entry.by_problem}
    here = {label: entry.by_problem.get(problem, entry.options) for label, entry in varying.items()}
    return grid | ({"variants": here} if here else {})


def _uncrossed(key: str, value: Any) -> Any:
    """A value as a grid must state it, which would take a list for several values."""
    if key == "scored_on":
        return {name: _uncrossed("", inner) for name, inner in value.items()}
    return [value] if isinstance(value, list) else value


def _variant(entry: Entry | None, kind: str) -> Table:
    """What makes an entrant again. It is empty for one that only its stored runs remain of."""
    if entry is None or entry.sent or entry.submitted or None in entry.options.values():
        return {}
    changes = entry.model_dump(include={"log", "hide"}, exclude_defaults=True)
    return {kind: entry.agent} | ({} if entry.by_problem else entry.options) | changes
