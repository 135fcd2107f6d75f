"""`stagewise list`."""

from collections.abc import Callable
from typing import Annotated

from typer import Argument

from stagewise.cli import common


def show(
    kind: Annotated[
        str | None,
        Argument(help="agents, estimators, scenarios, behaviors, suites, tasks, datasets."),
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Show the names that other commands take.

    \b
    Examples:
      stagewise list
      stagewise list agents --json
    """
    from stagewise.agents import agent_names
    from stagewise.core.errors import unknown
    from stagewise.envs import presets
    from stagewise.evaluation import estimator_names, suites
    from stagewise.evaluation.benchmark.records.names import PROBLEM_REFERENCES, REFERENCES
    from stagewise.evaluation.benchmark.tasks import task_names
    from stagewise.offline_data import standard_datasets
    from stagewise.offline_data.behaviors import BEHAVIORS, MIXTURES

    lists: dict[str, Callable[[], dict[str, str]]] = {
        "agents": lambda: agent_names() | REFERENCES | PROBLEM_REFERENCES,
        "estimators": estimator_names,
        "scenarios": presets,
        "behaviors": lambda: {name: line for name, (line, _) in BEHAVIORS.items()} | MIXTURES,
        "suites": suites,
        "tasks": task_names,
        "datasets": standard_datasets,
    }
    if kind and kind not in lists:
        raise unknown("list", kind, lists)
    if not (kind or as_json):  # naming them checks every cell, which takes seconds
        lists["tasks"] = lambda: {"SUITE/PROBLEM": "`stagewise list tasks` shows them all"}
    names = {title: make() for title, make in lists.items() if kind in (None, "", title)}
    if as_json:
        common.print_json(names)
        return
    for title, entries in names.items():
        common.print_table([title, ""], list(entries.items()))
        common.say()
