"""Stored runs as a table."""

import warnings
from collections.abc import Collection, Container, Iterable
from typing import Any

from stagewise.core.utilities.files import PathLike, reading
from stagewise.core.utilities.naming import unused_name
from stagewise.evaluation.benchmark.plan.names import assignment, problem_names
from stagewise.evaluation.benchmark.records import ladder_scores
from stagewise.evaluation.benchmark.records.cell import has_limit, problem_of, tracks_of
from stagewise.evaluation.benchmark.records.plans import CONTROLS, TUNING_FROM
from stagewise.evaluation.benchmark.records.run import UNDER_LIMIT
from stagewise.evaluation.benchmark.records.study import REFERENCES
from stagewise.evaluation.benchmark.store.folder import Store
from stagewise.evaluation.benchmark.store.headers import Header

SETTING = ["scenario", "horizon", "patients", "behavior", "feedback"]
_FIGURES = [
    *("value", "stderr", "accuracy", "regret", "score", "oracle_value", "random_value"),
    *("fit_seconds", "steps"),
]
COLUMNS = ["agent", *SETTING, "changes", "seed", *_FIGURES, "oracle", "status", "error"]
_LATER = ["score_stderr", "forbidden"]  # last, so that the other columns keep their places
_LATEST = ["problem", "track", "submitted"]
COLUMNS += [*_LATER, "device", "code", "stored", "distance", "privileged", *_LATEST]
# Without a floor of its own, a problem's is random treatment.
_FLOOR = {
    "floor_value": "random_value",
    "floor_score": "score",
    "floor_score_stderr": "score_stderr",
}
COLUMNS += _FLOOR
_HOME = {"home_value": "value", "home_score": "score", "home_floor_score": "floor_score"}
_DETAILS = [
    *("cell", "stage_accuracy", "stage_weights", "true_weights", "estimates", "versions"),
    *("warnings", "reference", "measures", "info", "traceback", "curve", "ladder"),
    *("frontier", "at_home"),
]
# The further columns of a report's tables, beside which measures stand too.
_REPORTED = ["setting", "seeds", "failed", "iqm", "note", "paper_value", "paper_accuracy", "order"]


def load_results(folder: PathLike, seeds: Container[int] | None = None) -> Any:
    """A data frame with one row for each run: the columns of results.csv, then nested details.

    `problem` is the name of a run's problem, and `track` the group in which the run is ranked.
    Each measure of a problem, such as `death`, has a column of that name and one `death_stderr`.
    `info` is what was JSON in the policy's, and `traceback` a failed run's file.

    `floor_score` is the score over the problem's floor, which by default is random treatment. A
    study with a limit also has `limit`, `cost`, `cost_stderr` and `within_limit`. One with
    `scored_on` has `home_value`, `home_score` and `home_floor_score`, on the log's own kind of
    patient.

    A ladder's folder has a row for each run of an estimator, with its `absolute_error`,
    `rank_correlation` and so on. `ladder` then holds each policy's true value and estimate.

    Args:
        folder: the result folder.
        seeds: the seeds to keep to, such as `range(10)`. Without it, a folder with both tuning and
            reporting seeds draws a warning.
    """
    runs = load_with_header(folder, seeds)[2]
    if seeds is None and (note := pooling_note(set(runs["seed"]))):
        warnings.warn(f"{note} Pass seeds= to keep to one kind.", stacklevel=2)
    return runs


def load_with_header(
    folder: PathLike, seeds: Container[int] | None = None
) -> tuple[Header, dict[str, str], Any]:
    """The header, each problem's name by its `problem_of`, and the runs as a data frame."""
    store = Store(folder)
    runs, header = [{"measures": {}} | run for run in store.records(seeds)], store.header()
    with reading(store.folder / "study.json", "study"):
        names = problem_names(header["cells"], header.get("problem_names", {}))
    tracks = tracks_of(header["cells"]) if header.get("leaderboard") else {}
    defaults: dict[str, Any] = {"error": "", "oracle": "", "code": "", "warnings": (), "info": {}}
    defaults |= dict.fromkeys(("stored", "privileged", "submitted"), False)
    defaults["device"] = header["device"]  # format 1 has it for the whole folder only
    further = list(UNDER_LIMIT) if any(map(has_limit, header["cells"])) else []
    further += _HOME if any("scored_on" in cell for cell in header["cells"]) else []
    rows, measures = [], _measure_columns((run["measures"] for run in runs), bool(further))
    for run in runs:
        cell = run["cell"]
        row = defaults | {key: cell[key] for key in SETTING}
        row |= {"reference": run["agent"] in REFERENCES} | run
        row["changes"] = " ".join(assignment(key, cell[key]) for key in cell if key not in SETTING)
        if "floor_policy" not in cell:
            row |= {column: run.get(usual) for column, usual in _FLOOR.items()}
        if home := run.get("at_home"):
            row |= {column: home.get(name, home["score"]) for column, name in _HOME.items()}
        row["problem"] = names[problem_of(cell)]
        row["track"] = tracks.get(cell["feedback"], cell["feedback"])
        for name, mean in run["measures"].items():
            row[measures[name]] = mean
            row[f"{measures[name]}_stderr"] = run["measure_stderrs"][name]
        rows.append(row)
    if header.get("ladder"):
        return header, names, _ladder_frame(rows)
    own = _with_stderrs(measures.values())
    figures = [*_FIGURES, *_LATER, *_FLOOR, "distance", *own]
    figures += [name for name in further if name != "within_limit"]
    return header, names, _frame(rows, [*COLUMNS, *further, *own, *_DETAILS], figures)


def _ladder_frame(rows: list[dict[str, Any]]) -> Any:
    figures = [*ladder_scores.FIGURES, "oracle_value", "random_value", "fit_seconds"]
    columns = ["estimator", *SETTING, "changes", "seed", *figures, "oracle", "status", "error"]
    columns += ["device", "code", "stored", *_LATEST]
    columns += ["cell", "ladder", "versions", "warnings", "traceback", "reference", "measures"]
    for row in rows:
        row |= {"estimator": row["agent"], "reference": row["agent"] in CONTROLS}
        row |= ladder_scores.score_ladder(row) if row.get("ladder") else {}
    return _frame(rows, columns, figures)


def _frame(rows: list[dict[str, Any]], columns: list[str], figures: list[str]) -> Any:
    import pandas as pd  # a run's process does without it

    flags = dict.fromkeys(("stored", "submitted", "reference"), bool)
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(figures, float) | flags)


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


def _measure_columns(measures: Iterable[dict[str, float]], further: bool) -> dict[str, str]:
    """A measure may be called `cost`, and keeps that name where no `further` column needs it."""
    found, taken = (
        {},
        {*COLUMNS, *_DETAILS, *_REPORTED, *((*UNDER_LIMIT, *_HOME) if further else ())},
    )
    for name in dict.fromkeys(name for own in measures for name in own):
        derived = name.endswith(("_stderr", "_low", "_high"))  # as if it belonged to another
        found[name] = unused_name(name + "_" * derived, taken)
        taken.add(found[name])
    return found


def csv_columns(results: Any) -> list[str]:
    """Those of `load_results` that results.csv has."""
    return [name for name in results if name not in _DETAILS]


def _with_stderrs(columns: Iterable[str]) -> list[str]:
    return [name for column in columns for name in (column, f"{column}_stderr")]
