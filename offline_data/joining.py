"""Several logs of one problem as a single log."""

import warnings
from typing import Any

import torch

from stagewise.core.errors import PositivityWarning, StagewiseError

Arguments = dict[str, Any]  # those of a `Dataset`
_SHARED = ("doses", "arms", "labels", "covariate_names", "compact_stage", "limit")
_ALL_OR_NONE = ("propensities", "rewards", "durations", "ids")
_PROBLEM = ("scenario", "instance_seed", "wrappers")  # in the metadata


def joined(logs: list[Arguments]) -> Arguments:
    """The arguments of a log that has all these logs' patients, in order."""
    first = logs[0]
    for number, log in enumerate(logs[1:], start=2):
        _require_alike(first, log, number)
    found = first | {"metadata": _metadata(logs)}
    for name in (
        "covariates",
        "actions",
        "outcome",
        "lengths",
        "propensities",
        "rewards",
        "durations",
    ):
        if first[name] is not None:
            found[name] = torch.cat([log[name] for log in logs])
    if first["ids"] is not None:
        found["ids"] = [name for log in logs for name in log["ids"]]
    for name, usual in (("allowed", True), ("censored", False), ("truncated", False)):
        if like := [log[name] for log in logs if log[name] is not None]:
            filled = (torch.full((len(log["outcome"]), *like[0].shape[1:]), usual) for log in logs)
            parts = zip(logs, filled, strict=True)
            found[name] = torch.cat(
                [fill if log[name] is None else log[name] for log, fill in parts]
            )
    found["positions"] = _positions(logs)
    finals = [log["final_covariates"] for log in logs]
    found["final_covariates"] = None if any(one is None for one in finals) else torch.cat(finals)
    found["measures"] = {
        name: torch.cat([log["measures"][name] for log in logs])
        for name in first["measures"]
        if all(name in log["measures"] for log in logs)
    }
    _check_support(logs)
    return found


def _require_alike(first: Arguments, log: Arguments, number: int) -> None:
    mine, theirs = (
        {"horizon": one["covariates"].shape[1]} | {name: one[name] for name in _SHARED}
        for one in (first, log)
    )
    for name, value in mine.items():
        if value != theirs[name]:
            raise StagewiseError(
                f"Log {number} has {name}={theirs[name]}, but the first has {name}={value}. Only "
                "logs of one problem can be joined."
            )
    for name in _ALL_OR_NONE:
        if (first[name] is None) != (log[name] is None):
            raise StagewiseError(
                f"Only one of log {number} and the first has {name}. Give them to all the logs, or "
                f"take them from all by replace({name}=None)."
            )
    if odd := first["measures"].keys() ^ log["measures"].keys():
        said = f"Only one of log {number} and the first has the measure {min(odd)!r}."
        scenario = first["metadata"].get("scenario")
        if scenario is None or scenario != log["metadata"].get("scenario"):
            raise StagewiseError(
                f"{said} Give all the logs the same ones by replace(measures=...)."
            )
        # A problem may gain a measure in a new version.
        warnings.warn(f"{said} The joined log has only those that all have.", stacklevel=4)
    if first["preparation"] is not log["preparation"]:
        raise StagewiseError(
            f"Log {number} and the first were prepared apart, so their covariates may have other "
            "meanings. Join the tables before reading them, or apply one Preparation to all."
        )


def _metadata(logs: list[Arguments]) -> dict[str, Any]:
    """What all the logs say alike, and under `parts` each one's size and whatever else it says."""
    first, *others = said = [log["metadata"] for log in logs]
    known = [[one.get(key) for key in _PROBLEM] for one in said if "scenario" in one]
    if any(problem != known[0] for problem in known):
        warnings.warn(
            "These logs are of different scenarios or instances, so no one simulator has the "
            "joined log's truth.",
            stacklevel=4,
        )
    elif _share_patients([log for log in logs if "scenario" in log["metadata"]]):
        warnings.warn(
            "Some of these logs have the same seed, and so the same patients. Intervals will take "
            "them for different ones: collect each log with a seed of its own.",
            stacklevel=4,
        )
    common = {k: v for k, v in first.items() if all(k in one and one[k] == v for one in others)}
    common.pop("parts", None)
    parts = [
        {"patients": len(log["outcome"])} | {k: v for k, v in one.items() if k not in common}
        for log, one in zip(logs, said, strict=True)
    ]
    return common | {"parts": parts}


def _places(log: Arguments) -> torch.Tensor:
    return torch.arange(len(log["outcome"])) if log["positions"] is None else log["positions"]


def _source(log: Arguments) -> str:
    """What tells the patients of one log of a problem from another's."""
    return repr([log["metadata"].get(key) for key in ("seed", "compile")])


def _positions(logs: list[Arguments]) -> torch.Tensor | None:
    """Parts of one log stay so."""
    is_split = all(log["positions"] is not None for log in logs) and len({*map(_source, logs)}) == 1
    return torch.cat([log["positions"] for log in logs]) if is_split else None


def _share_patients(logs: list[Arguments]) -> bool:
    places: dict[str, list[torch.Tensor]] = {}
    for log in logs:
        places.setdefault(_source(log), []).append(_places(log).unique())
    return any(len(torch.cat(own).unique()) < sum(map(len, own)) for own in places.values())


def _check_support(logs: list[Arguments]) -> None:
    if logs[0]["propensities"] is None or logs[0]["doses"]:
        return
    certain = [bool((log["propensities"] == 1).all()) for log in logs]
    if any(certain) and not all(certain):
        warnings.warn(
            f"Log {certain.index(True) + 1} has only propensities of 1, so its patients say "
            "nothing of other treatments, and importance sampling on the joined log is biased. Log "
            "it with some noise, or have the propensities estimated: replace(propensities=None).",
            PositivityWarning,
            stacklevel=4,
        )
