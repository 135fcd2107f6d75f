"""The stored runs that a folder is ranked against. They are copied into it, and never replaced."""

import functools
from collections.abc import Collection

from stagewise.core.errors import StagewiseError
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.fingerprint import changed_files
from stagewise.evaluation.benchmark.plan.problems import cell_log, same_log, signature
from stagewise.evaluation.benchmark.records.cell import Cell, tracks_of
from stagewise.evaluation.benchmark.records.header import Header
from stagewise.evaluation.benchmark.records.names import seed_words
from stagewise.evaluation.benchmark.records.run import Signature
from stagewise.evaluation.benchmark.records.stored_runs import StoredRuns
from stagewise.evaluation.benchmark.store.folder import Folder, Update

Tasks = Collection[tuple[Cell, int]]
_OFFER = "To run them here instead, add --run-built-in (run_built_in=True), in a new folder."


def with_rivals(folder: Folder, header: Header, design: Design, tasks: Tasks) -> Update:
    """With the stored runs that `tasks` need, if this installation draws the logs that they had."""
    if not (design.suite and header.uses_stored):
        return Update(header)
    kept = folder.stored()
    stored = kept.plus(design.suite.stored(header.trials).of(header.cells))
    if not (differs := other_log(stored, tasks)):
        needed = _logs_of(stored, tasks).keys() - _logs_of(kept, tasks).keys()
        gains_trials = kept.runs and _trials(stored) > _trials(kept)
        return Update(header, stored if needed or gains_trials else None)
    if kept.runs:
        raise StagewiseError(f"{folder.path} is ranked against stored runs. {differs} {_OFFER}")
    note = f"The stored runs are not used. {differs} {_OFFER}"
    return Update(header.replace(uses_stored=False, notes=[note]))


def _trials(stored: StoredRuns) -> int:
    """The most that any rival has."""
    return 1 + max((run.trial for run in stored.runs), default=0)


def other_log(stored: StoredRuns, tasks: Tasks) -> str:
    """A sentence on the first of these tasks that is not here as the stored runs had it, if any."""
    for (cell, seed), (theirs, expected) in _logs_of(stored, tasks).items():
        for path in changed_files(theirs.file_digests, cell.file_digests):
            return f"{path} is not the file that the stored runs had."
        if not same_log(expected, _own_signature(cell, seed)):
            made = next((run.versions for run in stored.runs if run.cell.key == cell.key), {})
            return (
                f"This installation draws another log of {cell.scenario} (seed {seed}) than the "
                f"stored runs had, with torch {made.get('torch')} and numpy {made.get('numpy')}."
            )
    return ""


def _logs_of(stored: StoredRuns, tasks: Tasks) -> dict[tuple[Cell, int], tuple[Cell, Signature]]:
    """For each of the tasks that is stored, its stored cell and its log's signature."""
    logs = {(cell.key, seed): (cell, found) for (cell, seed), found in stored.logs.items()}
    return {(cell, seed): logs[cell.key, seed] for cell, seed in tasks if (cell.key, seed) in logs}


@functools.cache
def _own_signature(cell: Cell, seed: int) -> Signature:
    """That of a log as this installation draws it, which a process asks only once."""
    return signature(cell_log(cell, seed))


def ranked_seeds(stored: StoredRuns, seeds: Collection[int]) -> list[int]:
    """Those of some seeds that a ranking rests on: with stored rivals, only the ones they have."""
    return sorted({seed for _, seed in stored.logs} & set(seeds) or seeds)


def other_seeds(header: Header, ranked: list[int]) -> list[str]:
    """A sentence, if a leaderboard's ranking rests on other seeds than its standard one."""
    if not header.leaderboard or ranked == header.standard_seeds:
        return []
    return [
        f"This is not the standard ranking: it is of {seed_words(ranked)}, and "
        f"{header.leaderboard} has {seed_words(header.standard_seeds)}."
    ]


def shortfalls(
    header: Header, names: dict[str, str], stored: StoredRuns, seeds: Collection[int]
) -> list[str]:
    """Sentences on where a leaderboard's stored runs cannot stand beside runs of these seeds."""
    if not (header.leaderboard and header.uses_stored):
        return header.notes
    found, tracks, ranked = [], tracks_of(header.cells), ranked_seeds(stored, seeds)
    covered = {cell.key for cell, seed in stored.logs if seed in ranked}
    for track in dict.fromkeys(tracks[cell.feedback] for cell in header.cells):
        cells = [cell for cell in header.cells if tracks[cell.feedback] == track]
        lacking = [names[cell.problem] for cell in cells if cell.key not in covered]
        if len(lacking) == len(cells):
            found.append(
                f"No runs are stored for these settings at {seed_words(seeds)} on the {track} "
                f"track, so it has no rivals. {_OFFER}"
            )
        elif lacking:
            found.append(
                f"No rivals' runs are stored for {', '.join(lacking)}, so the ranking leaves that "
                f"out. {_OFFER}"
            )
    if left_out := set(seeds) - set(ranked):
        found.append(
            f"The ranking is of {seed_words(ranked)} alone, since {header.leaderboard} stores no "
            f"rivals' runs of {seed_words(left_out)}. {_OFFER}"
        )
    if covered and (most := _trials(stored)) < header.trials:
        has = f"at most {most} trials" if most > 1 else "only their default settings"
        found.append(
            f"The stored rivals have {has}, so a budget of {header.trials} is not an equal one. "
            f"{_OFFER}"
        )
    if covered and stored.eval_patients != header.eval_patients:
        found.append(
            f"The stored runs were scored on {stored.eval_patients:,} patients, not on the same as "
            "yours."
        )
    return found
