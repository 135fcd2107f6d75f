"""The built-in suites."""

import tomllib
from pathlib import Path
from typing import Any

from stagewise.core.errors import unknown

_SUITES = Path(__file__).parents[1] / "suites"


def _names() -> list[str]:
    return sorted(folder.name for folder in _SUITES.iterdir())


def _newest() -> dict[str, str]:
    """For each suite whose name ends in a version, its newest by the bare name."""
    parts = (name.rpartition("-") for name in _names())
    numbered = sorted((int(version), bare) for bare, _, version in parts if version.isdecimal())
    return {bare: f"{bare}-{version}" for version, bare in numbered}


def suite_settings(name: str) -> dict[str, Any]:
    """The contents of a suite's file. Without its version, a name means the newest."""
    if (name := _newest().get(name, name)) not in _names():
        raise unknown("suite", name, [*_newest(), *_names()])
    return {"name": name} | tomllib.loads(
        (_SUITES / name / "suite.toml").read_text(encoding="utf-8")
    )


def task_suites() -> list[str]:
    """The leaderboards of agents, whose problems are tasks."""
    found = map(suite_settings, _names())
    return [one["name"] for one in found if one.get("leaderboard") and not one.get("ladder")]


def leaderboard_settings(name: str) -> dict[str, Any]:
    """The contents of the file of the suite whose leaderboard has this name."""
    boards = {one.get("leaderboard"): one for one in map(suite_settings, _names())}
    if name not in boards:
        raise unknown("leaderboard", name, filter(None, boards))
    return boards[name]


def suites() -> dict[str, str]:
    """The built-in suites' names, each with a one-line description."""
    found = {name: suite_settings(name)["description"] for name in _names()}
    newest = {bare: f"The newest version, which is {name}." for bare, name in _newest().items()}
    return dict(sorted((found | newest).items()))
