"""A page for each problem, from its own file and from the leaderboards' stored runs."""

import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.image import imsave
from writing import DOCS, page, table, text

from stagewise.core.utilities.docstrings import descriptions
from stagewise.envs import DTREnv, Simulator
from stagewise.envs.adapters.registration import id_of
from stagewise.envs.problems import PRESETS, PROBLEMS
from stagewise.evaluation import Study
from stagewise.evaluation.benchmark.plan.names import describe
from stagewise.evaluation.benchmark.rank.verdicts import stored_standings
from stagewise.evaluation.benchmark.records.names import (
    CONTROLS,
    PROBLEM_REFERENCES,
    REFERENCES,
    is_online,
)
from stagewise.offline_data import collect

HEADINGS = ("Observation", "Actions", "Reward", "Endings", "Logs", "Truth")
_LEADERBOARDS = ("core-3", "doses-2", "timing-1", "core-2", "doses-1", "core-1")
_USUAL_PICTURE = (
    "The picture is one episode, in which half of the actions are the oracle's and the rest are "
    "random."
)
_OWN_PICTURE = "The picture is one episode under the oracle."
_MOST_NAMED = 8  # covariates or treatments in the table of facts


def description(family: str) -> str:
    """The docstring of a problem's file."""
    module = importlib.import_module(f"stagewise.envs.problems.{family.replace('-', '_')}")
    return inspect.getdoc(module)


def _first(family: str) -> str:
    return next(iter(PROBLEMS[family].presets))


def _counted(names: tuple[str, ...], kind: str) -> str:
    numbered = all(name[-1].isdigit() for name in names)
    listed = ", ".join(f"`{name}`" for name in names)
    return f"{len(names)} {kind}" + f": {listed}" * (len(names) <= _MOST_NAMED and not numbered)


def _facts(family: str) -> str:
    simulator = Simulator(name := _first(family))
    drawn = " (in instance 0)" * (simulator.scenario.horizon is None)
    doses = simulator.doses
    actions = doses and f"a dose from {doses.low[0]:g} to {doses.high[0]:g}"
    rows = {
        "to make it": f'`Simulator("{name}")`, `gym.make("{id_of(name)}")` or `--scenario {name}`',
        "stages": f"{simulator.horizon}{drawn}",
        "observation": _counted(simulator.covariate_names, "covariates") + drawn,
        "actions": actions or _counted(simulator.labels, "treatments") + drawn,
        "measures": ", ".join(f"`{name}`" for name in collect(simulator, 1).measures) or "none",
        "oracle": simulator.oracle_kind.replace("reference", "heuristic") + drawn,
        "source": text(PROBLEMS[family].source),
    }
    return table(["", f"`{name}`"], rows.items())


def _settings(family: str) -> Iterator[str]:
    problem = PROBLEMS[family]
    said, changed = descriptions(problem.settings.__doc__), problem.presets[_first(family)].changes
    defaults = problem.defaults | dict(changed)
    rows = [
        (f"`{name}`", "drawn" if value is None else f"`{str(value).lower()}`", text(said[name]))
        for name, value in defaults.items()
    ]
    if Simulator(_first(family)).doses:
        levels = "turns each dose into this many [even levels](../environments.md#doses)."
        rows.append(("`doses`", "none", levels))
    yield "## Settings"
    yield table(["setting", "default", "meaning"], rows) if rows else "It has none."
    if len(problem.presets) > 1:
        rows = [
            (
                f"`{name}`",
                text(preset.description),
                ", ".join(f"`{key}={value}`" for key, value in preset.changes.items()) or "none",
            )
            for name, preset in problem.presets.items()
        ]
        yield table(["preset", "what it is", "changes"], rows)


def _scores() -> Iterator[tuple[str, list[str]]]:
    """For each offline cell of a leaderboard, its family and its row."""
    for suite in _LEADERBOARDS:
        standings = stored_standings(Study.suite(suite)._design)
        runs = standings.results[~standings.results["track"].map(is_online)]
        for problem, own in runs.groupby("problem", sort=False):
            cell, scores = own["cell"].iloc[0], own["floor_score"]
            means = scores.groupby(own["agent"]).agg(lambda seeds: seeds.mean(skipna=False))
            rivals = means.drop(
                [*REFERENCES, *PROBLEM_REFERENCES, *CONTROLS], errors="ignore"
            ).dropna()
            leaders = rivals.round(1).sort_values(ascending=False, kind="stable").head(3)
            yield (
                PRESETS[cell.scenario][0],
                [
                    f"`{suite}`" + (f", `{problem}`" if problem in standings.briefs else ""),
                    describe(cell.table, cell.table).replace("feedback=", ""),
                    ", ".join(f"`{agent}` {score:z.0f}" for agent, score in leaders.items()),
                    f"{rivals.median():z.0f}",
                    f"{means['behavior']:z.0f}",
                ],
            )


def pages() -> dict[str, str]:
    """By its path under docs/, each problem's page."""
    found, scores = {}, list(_scores())
    for family in PROBLEMS:
        opening, _, sections = description(family).partition("\n\n## ")
        rows = [row for own, row in scores if own == family]
        found[f"problems/{family}.md"] = page(
            f"envs/problems/{family.replace('-', '_')}.py",
            f"# `{family}`",
            text(opening),
            _facts(family),
            f"![The covariates, treatments and rewards of one episode]({family}.png)",
            _OWN_PICTURE if PROBLEMS[family].picture else _USUAL_PICTURE,
            text(f"## {sections}"),
            *_settings(family),
            *(_score_section(rows) if rows else ()),
        )
    return found


def _score_section(rows: list[list[str]]) -> Iterator[str]:
    yield "## What agents score"
    yield (
        "These are mean scores from the [leaderboards'](../leaderboards.md) stored runs. The "
        "oracle scores 100, and random treatment 0 unless the settings name another floor. "
        "T counts stages, and n the patients in the log."
    )
    yield table(["cell", "settings", "best agents", "median agent", "the log's policy"], rows)


def draw(family: str) -> None:
    """Save the picture of an episode: of ten, the longest that ends with a reward."""
    env = DTREnv(_first(family), render_mode="rgb_array")
    share = 1.0 if PROBLEMS[family].picture else 0.5
    _play(env, max(range(10), key=lambda seed: _play(env, seed, share)), share)
    imsave(DOCS / "problems" / f"{family}.png", env.render())


def _play(env: Any, seed: int, share: float) -> tuple[bool, int]:
    """Take a `share` of the oracle's actions. Returns whether the last paid, and their number."""
    rng, rewards, ended = np.random.default_rng(seed), [], False
    env.reset(seed=seed)
    env.action_space.seed(seed)
    while not ended:
        action = env.oracle_action() if rng.random() < share else env.action_space.sample()
        _, reward, ended, *_ = env.step(action)
        rewards.append(reward)
    return rewards[-1] != 0, len(rewards)
