"""A study's results in the terminal, and `stagewise compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stagewise.cli import common

_BEFORE_MEASURES = [
    "setting",
    "agent",
    "seeds",
    "value",
    "value_low",
    "value_high",
    "paper_value",
    "score",
]
_AFTER_MEASURES = [
    "accuracy",
    "paper_accuracy",
    "distance",
    "regret",
    "forbidden",
    "fit_seconds",
    "note",
]
_LONGEST_SETTING = 50


def compare(
    folder: Annotated[Path, Argument(help="A result folder, such as results/core-2.")],
    agent: Annotated[str, Argument(help="An agent's label, or on a ladder an estimator's.")],
    against: Annotated[str, Argument(help="Another.")],
    track: Annotated[str | None, Option(help="Needed if both are on several.")] = None,
    as_json: common.Json = False,
) -> None:
    """Test whether one agent's aggregate is above another's.

    \b
    Examples:
      stagewise compare results/core-2 my_agent:MeanContrast cql
      stagewise compare results/ope-1 fqe wdr --json
    """
    from stagewise.evaluation import compare_agents

    found = compare_agents(folder, agent, against, track)
    if as_json:
        common.print_json(vars(found))
        return
    side = "ahead of" if found.difference >= 0 else "behind"
    common.say(f"{agent} is {abs(found.difference):.1f} score points {side} {against}.")
    if found.seeds > 1:
        common.say(
            "The difference's 95% interval is {:z.1f} to {:z.1f}.".format(*found.interval),
            f"The paired t-test over {found.seeds} seeds gives p = {found.p_value:.2g}.",
        )
    else:
        common.say("One seed allows no test.")
    ends = " ({:.2f} to {:.2f})".format(*found.improvement_interval)
    common.say(
        f"The probability of improvement, over problems and seeds, is {found.improvement:.2f}"
        f"{ends * ('nan' not in ends)}."
    )


def show(results: Any, out: Path, as_json: bool) -> None:
    """Print what `benchmark` returned."""
    from stagewise.evaluation.folders.store import Store

    header = Store(out).header()
    (_print_estimators if header["ladder"] else _print_agents)(results, header, out, as_json)
    if not as_json:
        common.say(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")


def _print_estimators(results: Any, header: dict[str, Any], out: Path, as_json: bool) -> None:
    from stagewise.evaluation.leaderboards.estimator_ranking import rank_estimators

    tracks = results.groupby("feedback", sort=False)
    ranked = {track: rank_estimators(own, header) for track, own in tracks}
    if as_json:
        tables = {
            name: {
                track: getattr(found, part).to_dict("records") for track, found in ranked.items()
            }
            for name, part in (("leaderboard", "table"), ("problems", "problems"))
        }
        common.print_json({"out": str(out), "standard": not header["departures"]} | tables)
        return
    for track, found in ranked.items():
        unusual = " (not the standard ranking)" * bool(header["departures"])
        common.say(
            f"{header['name']}, track {track}{unusual}. Errors, regrets and widths are in score "
            f"points. A choice at random has a regret of {found.chance[0]:.0f}."
        )
        here = found.table.loc[found.table["runs"] == "here", "estimator"]
        if 0 < len(here) < len(found.table):
            common.print_frame(found.problems[found.problems["estimator"].isin(here)])
            common.say()
        common.print_frame(found.table)
        common.say()


def _print_agents(results: Any, header: dict[str, Any], out: Path, as_json: bool) -> None:
    from stagewise.evaluation.folders.results import measure_columns
    from stagewise.evaluation.leaderboards import breakdown, ranking
    from stagewise.evaluation.report import estimates, selection, statistics

    runs = statistics.name_settings(results, header)
    summary, ranked = statistics.summarise(runs, header["paper"]), ranking.rankings(runs, header)
    estimators = estimates.score_estimators(runs)
    chosen = selection.summarise(selection.choices(runs, header))
    if as_json:
        tables = {
            "summary": summary.to_dict("records"),
            "estimators": estimators.to_dict("records"),
            "selection": chosen.to_dict("records"),
        }
        boards = {track: found.table.to_dict("records") for track, found in ranked.items()}
        ranks = {"leaderboard": boards, "standard": not header["departures"]} if boards else {}
        for name, build in (("tags", breakdown.by_tag), ("headroom", breakdown.headroom)):
            parts = {track: build(found).to_dict("records") for track, found in ranked.items()}
            ranks |= {name: parts} if parts else {}
        common.print_json({"out": str(out)} | tables | ranks)
        return
    for track, found in ranked.items():
        unusual = " (not the standard ranking)" * bool(header["departures"])
        _print_ranking(f"{header['name']}, track {track}{unusual}", found)
    for track, rows in () if ranked else summary.groupby("track", sort=False):
        own = results[(results["feedback"] == track) & (results["status"] == "ok")]
        oracle = f" The oracle's mean value is {own['oracle_value'].mean():.3f}."
        bound = " With some of the state hidden, the oracle is an upper bound."
        common.say(
            f"Track: {track}.{oracle if own['scenario'].nunique() == 1 else ''}"
            + (bound if (own["oracle"] == "upper bound").any() else "")
        )
        shown = [*_BEFORE_MEASURES, *measure_columns(runs["measures"]).values(), *_AFTER_MEASURES]
        _print_summary(rows[[name for name in shown if name in rows]])
    if len(warned := statistics.count_warnings(runs)):
        common.say(f"Runs of {', '.join(warned['agent'].unique())} gave warnings: see the report.")
    if len(chosen):
        common.say("The cost of choosing a setting by each estimator, in score points:")
        common.print_frame(selection.headline(chosen))
    elif len(estimators):
        common.print_frame(estimators.drop(columns=["track", "horizon"]))


def _print_summary(rows: Any) -> None:
    """One table, or one for each setting if their names would crowd out the figures."""
    if rows["setting"].str.len().max() <= _LONGEST_SETTING:
        common.print_frame(rows)
    else:
        for setting, own in rows.groupby("setting", sort=False):
            common.say(f"\n{setting}")
            common.print_frame(own.drop(columns="setting"))
    common.say()


def _print_ranking(title: str, found: Any) -> None:
    from stagewise.evaluation.leaderboards.ranking import by_problem

    common.say(f"{title}, {found.seed_count}. Random scores 0 and the oracle 100.")
    if found.is_mixed:
        common.print_frame(by_problem(found))
        common.say()
    common.print_frame(found.table)
    common.say()
