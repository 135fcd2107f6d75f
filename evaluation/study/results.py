"""Stored runs as a table."""

from typing import Any

from stagewise.core.files import PathLike
from stagewise.evaluation.study.store import Store

_SETTING = ["scenario", "horizon", "patients", "behavior", "feedback"]
_MEASURES = [
    *("value", "stderr", "accuracy", "regret", "score", "oracle_value", "random_value"),
    *("fit_seconds", "steps"),
]
COLUMNS = ["agent", *_SETTING, "changes", "seed", *_MEASURES, "oracle", "status", "error"]
_LATER = ["score_stderr", "forbidden"]  # last, so that the other columns keep their places
COLUMNS += [*_LATER, "device", "code", "stored"]
_DETAILS = ["cell", "stage_accuracy", "stage_weights", "true_weights", "estimates"]
_DETAILS += ["versions", "warnings"]


def load_results(folder: PathLike) -> Any:
    """A data frame with one row for each run: the columns of results.csv, then nested details."""
    import pandas as pd

    rows, store = [], Store(folder)
    defaults = {"error": "", "oracle": "", "code": "", "warnings": (), "stored": False}
    defaults["device"] = store.header()["device"]  # format 1 has it for the whole folder only
    for run in store.records():
        changes = " ".join(f"{k}={v}" for k, v in run["cell"].items() if k not in _SETTING)
        setting = {key: run["cell"][key] for key in _SETTING}
        rows.append(defaults | run | setting | {"changes": changes})
    frame = pd.DataFrame(rows, columns=COLUMNS + _DETAILS)
    return frame.astype(dict.fromkeys(_MEASURES + _LATER, float))
