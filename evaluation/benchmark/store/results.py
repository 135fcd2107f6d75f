"""A folder's runs as a table."""

import math
import warnings
from collections.abc import Collection, Container, Iterable
from typing import Any

from stagewise.core.utilities.files import PathLike, reading
from stagewise.core.utilities.naming import unused_name
from stagewise.evaluation.benchmark.plan.names import assignment, problem_names
from stagewise.evaluation.benchmark.records import ladder_scores
from stagewise.evaluation.benchmark.records.cell import Table, tracks_of
from stagewise.evaluation.benchmark.records.header import Header
from stagewise.evaluation.benchmark.records.names import THEN_ONLINE, TUNING_FROM
from stagewise.evaluation.benchmark.records.run import AgentRun, EstimatorRun, Glance, Run
from stagewise.evaluation.benchmark.store.folder import Folder

SETTING = ["scenario", "horizon", "patients", "behavior", "feedback"]
_RUN = [*SETTING, "changes", "seed"]
_FLOOR = {
    "floor_value": "random_value",
    "floor_score": "score",
    "floor_score_stderr": "score_stderr",
}
COLUMNS = [
    *("agent", *_RUN, "value", "stderr", "accuracy", "regret", "score", "oracle_value"),
    *("random_value", "fit_seconds", "steps", "oracle", "status", "error", "score_stderr"),
    *("forbidden", "device", "code", "stored", "distance", "privileged", "problem", "track"),
    *("submitted", *_FLOOR, "worse_than_log"),
]
_UNDER_LIMIT = ["limit", "cost", "cost_stderr", "within_limit"]
_HOME = ["home_value", "home_score", "home_floor_score"]
_FINE_TUNED = ["new_patients", "offline_score", "online_regret", "online_loss"]
_OF_TRIALS = ["trial", "own_estimate", "own_cost_estimate"]
_DETAILS = [
    *("cell", "stage_accuracy", "stage_weights", "true_weights", "estimates", "versions"),
    *("warnings", "reference", "measures", "info", "traceback", "curve", "ladder"),
    *("frontier", "at_home", "options"),
]
_OF_LADDERS = [
    *("estimator", *_RUN, *ladder_scores.FIGURES, "oracle_value", "random_value", "fit_seconds"),
    *("oracle", "status", "error", "device", "code", "stored", "problem", "track", "submitted"),
    *("cell", "ladder", "versions", "warnings", "traceback", "reference", "measures"),
]
# The further columns of a report's tables, beside which measures stand too.
_REPORTED = ["setting", "seeds", "failed", "iqm", "note", "paper_value", "paper_accuracy", "order"]
_NOT_FIGURES = {
    *("agent", "estimator", *_RUN, "oracle", "status", "error", "device", "code", "stored"),
    *("privileged", "problem", "track", "submitted", "within_limit", "trial", *_DETAILS),
}
_ROUNDING = 1e-5  # of a figure in the stored runs


def load_results(folder: PathLike, seeds: Container[int] | None = None) -> Any:
    """A data frame with one row for each run: the columns of results.csv, then nested details.

    `problem` is the name of a run's problem, and `track` the group in which the run is ranked.
    Each measure of a problem, such as `death`, has a column of that name and one `death_stderr`.
    `info` is what was JSON in the policy's, and `traceback` a failed run's file. `worse_than_log`
    is 1 where the log's own policy did better on the same patients, and else 0.

    `floor_score` is the score over the problem's floor, which by default is random treatment. A
    study with a limit also has `limit`, `cost`, `cost_stderr` and `within_limit`. One with
    `scored_on` has `home_value`, `home_score` and `home_floor_score`, on the log's own kind of
    patient.

    An agent that went on learning after its fit has its budget of `new_patients`, its
    `offline_score` before them, and the `online_regret` of each. `online_loss` is that in score
    points. Both scores are over the floor.

    Each option that a study gave, swept or drew has a column of its name, and `options` has them
    all. A name that is taken gets a trailing `_`. With several settings of an agent, a run also has
    its `trial`, and the `own_estimate` of its value from its own log.

    A ladder's folder has a row for each run of an estimator, with its `absolute_error`,
    `rank_correlation` and so on. `ladder` then holds each policy's true value and estimate.

    A warning names any run's file that is damaged, or repeats another.

    Args:
        folder: the result folder.
        seeds: the seeds to keep to, such as `range(10)`. Without it, a folder with both tuning and
            reporting seeds draws a warning.
    """
    contents = Folder(folder).read()
    runs = [run for run in contents.runs if seeds is None or run.seed in seeds]
    for fault in contents.faults:
        warnings.warn(fault, stacklevel=2)
    if seeds is None and (note := pooling_note({run.seed for run in runs})):
        warnings.warn(f"{note} Pass seeds= to keep to one kind.", stacklevel=2)
    return with_plain_cells(frame_of(runs, contents.header, names_in(folder, contents.header)))


def names_in(folder: PathLike, header: Header) -> dict[str, str]:
    """By `Cell.problem`, the name of each of a folder's problems."""
    with reading(f"{folder}/study.json", "study"):
        return problem_names(header.cells, header.briefs)


def frame_of(runs: list[Any], header: Header, names: dict[str, str]) -> Any:
    """That of `load_results`, but with each `cell` as a `Cell`."""
    import pandas as pd  # a run's process does without it

    columns, rows = _of_ladders(runs) if header.ladder else _of_agents(runs, header)
    tracks = tracks_of(header.cells)
    for run, row in zip(runs, rows, strict=True):
        track = tracks[run.cell.feedback] + (THEN_ONLINE if row.get("new_patients") else "")
        row |= {"problem": names[run.cell.problem], "track": track}
    kinds = {name: float for name in columns if name not in _NOT_FIGURES}
    flags = dict.fromkeys(("stored", "submitted", "reference"), bool)
    frame = pd.DataFrame(rows, columns=columns).astype(kinds | flags)
    return frame if header.ladder else _with_options(frame, runs, header)


def _with_options(frame: Any, runs: list[Run], header: Header) -> Any:
    """With a column for each option, before the details."""
    options = []
    for run, problem in zip(runs, frame["problem"], strict=True):
        entry = header.agents.get(run.agent)
        options.append((entry.by_problem.get(problem, entry.options) if entry else {}) | run.drawn)
    taken = {*frame, *_REPORTED, *_OF_TRIALS, *_UNDER_LIMIT, *_HOME, *_FINE_TUNED}
    for name in dict.fromkeys(name for own in options for name in own):
        place, column = frame.columns.get_loc(_DETAILS[0]), unused_name(name, taken)
        frame.insert(place, column, [own.get(name) for own in options])
        taken.add(column)
    return frame.assign(options=options)


def with_plain_cells(frame: Any) -> Any:
    """As users get it."""
    return frame.assign(cell=[dict(cell.table) for cell in frame["cell"]])


def _row(run: Run) -> Table:
    table = run.cell.table
    changes = " ".join(assignment(key, table[key]) for key in table if key not in SETTING)
    row = dict(run) | run.model_dump(include=set(_DETAILS) - {"cell"}, exclude_unset=True)
    row |= {key: table[key] for key in SETTING}
    return row | {"changes": changes, "horizon": run.horizon or run.cell.horizon}


def _of_ladders(runs: list[EstimatorRun]) -> tuple[list[str], list[Table]]:
    rows = [_row(run) | {"estimator": run.agent, "measures": {}} for run in runs]
    scores = map(ladder_scores.score_ladder, runs)
    return _OF_LADDERS, [row | own for row, own in zip(rows, scores, strict=True)]


def _of_agents(runs: list[AgentRun], header: Header) -> tuple[list[str], list[Table]]:
    entries = header.agents.values()
    further = [*_UNDER_LIMIT] if any(cell.limit for cell in header.cells) else []
    further += _HOME if any(cell.scored_on for cell in header.cells) else []
    measures, rows = _measure_columns((run.measures for run in runs), bool(further)), []
    further += _FINE_TUNED if any(run.new_patients for run in runs) else []
    further += _OF_TRIALS if header.trials > 1 or any(e.sweep for e in entries) else []
    logged: dict[tuple[str, int], Glance] = {run.task: run.logged for run in runs if run.logged}
    logged |= {run.task: run for run in runs if run.agent == "behavior" and run.status == "ok"}
    for run in runs:
        row = _row(run)
        if run.agent != "behavior":
            row["worse_than_log"] = _is_worse(run, logged.get(run.task))
        if not run.cell.floor_policy:  # its floor is then random treatment
            row |= {column: row[usual] for column, usual in _FLOOR.items()}
        if home := run.at_home:
            floor_score = home.score if home.floor_score is None else home.floor_score
            row |= dict(zip(_HOME, (home.value, home.score, floor_score), strict=True))
        row |= _of_fine_tuning(run, row["floor_value"])
        for name, mean in run.measures.items():
            row |= {measures[name]: mean, f"{measures[name]}_stderr": run.measure_stderrs[name]}
        rows.append(row)
    own = [name for column in measures.values() for name in (column, f"{column}_stderr")]
    return [*COLUMNS, *further, *own, *_DETAILS], rows


def _of_fine_tuning(run: AgentRun, floor: float | None) -> Table:
    """Its scores are over the problem's floor."""
    if not run.offline or run.online_regret is None or run.oracle_value is None or floor is None:
        return {"new_patients": run.new_patients or None}
    gap = run.oracle_value - floor
    score = run.offline.floor_score if run.cell.floor_policy else run.offline.score
    return {
        "offline_score": score,
        "online_loss": 100 * run.online_regret / gap if gap > 0 else None,
    }


def _is_worse(run: Glance, logged: Glance | None) -> bool | None:
    """By the scores, which have less noise, or else by the values. None if either has none."""
    for name in ("score", "value") if logged else ():
        ours, theirs = getattr(run, name), getattr(logged, name)
        if ours is not None and theirs is not None and not math.isnan(ours - theirs):
            return bool(ours < theirs and not math.isclose(ours, theirs, rel_tol=_ROUNDING))
    return None


def pooling_note(seeds: Collection[int]) -> str:
    """What to say of seeds that are both for tuning and for reporting; otherwise empty."""
    if not seeds or not min(seeds) < TUNING_FROM <= max(seeds):
        return ""
    return (
        f"These runs have both reporting seeds, below {TUNING_FROM}, and tuning seeds. A mean over "
        "both flatters whatever was tuned."
    )


def measure_columns(runs: Any) -> dict[str, str]:
    """The column of each measure that any run has. A name that is taken gets a trailing `_`."""
    return _measure_columns(runs["measures"], "within_limit" in runs or "home_value" in runs)


def _measure_columns(measures: Iterable[Iterable[str]], further: bool) -> dict[str, str]:
    """A measure may be called `cost`, and keeps that name where no `further` column needs it."""
    found, taken = {}, {*COLUMNS, *_FINE_TUNED, *_OF_TRIALS, *_DETAILS, *_REPORTED}
    if further:
        taken.update(_UNDER_LIMIT, _HOME)
    for name in dict.fromkeys(name for own in measures for name in own):
        derived = name.endswith(("_stderr", "_low", "_high"))  # as if it belonged to another
        found[name] = unused_name(name + "_" * derived, taken)
        taken.add(found[name])
    return found


def csv_columns(results: Any) -> list[str]:
    """Those of `load_results` that results.csv has."""
    return [name for name in results if name not in _DETAILS]
