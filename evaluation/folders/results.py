"""Stored runs as a table."""

import warnings
from collections.abc import Collection, Container, Iterable
from typing import Any

from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.naming import unused_name
from stagewise.evaluation.design.config import TUNING_FROM
from stagewise.evaluation.design.settings import REFERENCES
from stagewise.evaluation.folders.store import Store
from stagewise.evaluation.leaderboards import ladder_scores

SETTING = ["scenario", "horizon", "patients", "behavior", "feedback"]
_FIGURES = [
    *("value", "stderr", "accuracy", "regret", "score", "oracle_value", "random_value"),
    *("fit_seconds", "steps"),
]
COLUMNS = ["agent", *SETTING, "changes", "seed", *_FIGURES, "oracle", "status", "error"]
_LATER = ["score_stderr", "forbidden"]  # last, so that the other columns keep their places
COLUMNS += [*_LATER, "device", "code", "stored", "distance", "privileged"]
_DETAILS = ["cell", "stage_accuracy", "stage_weights", "true_weights", "estimates"]
_DETAILS += [
    "versions",
    "warnings",
    "reference",
    "measures",
    "info",
    "traceback",
    "curve",
    "ladder",
]
# The further columns of a report's tables, beside which measures stand too.
_REPORTED = ["track", "setting", "seeds", "failed", "iqm", "note", "paper_value", "paper_accuracy"]


def load_results(folder: PathLike, seeds: Container[int] | None = None) -> Any:
    """A data frame with one row for each run: the columns of results.csv, then nested details.

    Each measure of a problem, such as `death`, has a column of that name and one `death_stderr`.
    `info` is what was JSON in the policy's, and `traceback` a failed run's file.

    A ladder's folder has a row for each run of an estimator, with its `absolute_error`,
    `rank_correlation` and so on. `ladder` then holds each policy's true value and estimate.

    Args:
        folder: the result folder.
        seeds: the seeds to keep to, such as `range(10)`. Without it, a folder with both tuning and
            reporting seeds draws a warning.
    """
    import pandas as pd

    rows, store = [], Store(folder)
    defaults = {"error": "", "oracle": "", "code": "", "warnings": (), "stored": False}
    defaults |= {"privileged": False, "info": {}}
    defaults["device"] = store.header()["device"]  # format 1 has it for the whole folder only
    runs = [{"measures": {}} | run for run in store.records(seeds)]
    if seeds is None and (note := pooling_note({run["seed"] for run in runs})):
        warnings.warn(f"{note} Pass seeds= to keep to one kind.", stacklevel=2)
    measures = measure_columns(run["measures"] for run in runs)
    for run in runs:
        changes = " ".join(f"{k}={v}" for k, v in run["cell"].items() if k not in SETTING)
        row = defaults | {key: run["cell"][key] for key in SETTING} | run | {"changes": changes}
        for name, mean in run["measures"].items():
            row[measures[name]] = mean
            row[f"{measures[name]}_stderr"] = run["measure_stderrs"][name]
        rows.append({"reference": run["agent"] in REFERENCES} | row)
    if store.header().get("ladder"):
        return _ladder_frame(rows)
    own = _with_stderrs(measures.values())
    frame = pd.DataFrame(rows, columns=COLUMNS + own + _DETAILS)
    return frame.astype(dict.fromkeys([*_FIGURES, *_LATER, "distance", *own], float))


def _ladder_frame(rows: list[dict[str, Any]]) -> Any:
    import pandas as pd

    figures = [*ladder_scores.FIGURES, "oracle_value", "random_value", "fit_seconds"]
    columns = ["estimator", *SETTING, "changes", "seed", *figures, "oracle", "status", "error"]
    columns += ["device", "code", "stored", "cell", "ladder", "versions", "warnings", "traceback"]
    for row in rows:
        row["estimator"] = row["agent"]
        row |= ladder_scores.score_ladder(row) if row.get("ladder") else {}
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(figures, float))


def pooling_note(seeds: Collection[int]) -> str:
    """What to say of seeds that are both for tuning and for reporting; otherwise empty."""
    if not seeds or not min(seeds) < TUNING_FROM <= max(seeds):
        return ""
    return (
        f"These runs have both reporting seeds, below {TUNING_FROM}, and tuning seeds. A mean over "
        "both flatters whatever was tuned."
    )


def measure_columns(measures: Iterable[dict[str, float]]) -> dict[str, str]:
    """The column of each measure that any run has. A name that is taken gets a trailing `_`."""
    found, taken = {}, {*COLUMNS, *_DETAILS, *_REPORTED}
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
