"""A study's results in the terminal, and `stagewise compare`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from stagewise.cli import common

if TYPE_CHECKING:
    from stagewise.evaluation.benchmark.rank.standings import Standings

_BEFORE_MEASURES = [
    *("setting", "agent", "seeds", "value", "value_low", "value_high", "paper_value", "score"),
    *(
        "floor_score",
        "offline_score",
        "online_loss",
        "home_value",
        "home_floor_score",
        "within_limit",
    ),
]
_AFTER_MEASURES = [
    *("accuracy", "paper_accuracy", "distance", "regret", "forbidden", "fit_seconds", "note"),
]
_LONGEST_SETTING = 50


def compare(
    folder: Annotated[Path, Argument(help="A result folder, such as results/core-3.")],
    agent: Annotated[str, Argument(help="An agent's label, or on a ladder an estimator's.")],
    against: Annotated[str, Argument(help="Another.")],
    track: Annotated[str | None, Option(help="Needed if both are on several.")] = None,
    as_json: common.Json = False,
    ranking: common.Ranking = None,
) -> None:
    """Test whether one agent's aggregate is above another's.

    \b
    Examples:
      stagewise compare results/core-3 my_agent:MeanContrast cql
      stagewise compare results/core-3 auto cql --ranking tuned
      stagewise compare results/ope-2 fqe wdr --json
    """
    from stagewise.evaluation import compare_agents

    found = compare_agents(folder, agent, against, track, **common.given(ranking=ranking))
    if as_json:
        common.print_json(vars(found))
        return
    side = "ahead of" if found.difference >= 0 else "behind"
    common.say(f"{agent} is {abs(found.difference):.1f} score points {side} {against}.")
    if not math.isnan(found.p_value):
        common.say(
            "The difference's 95% interval is {:z.1f} to {:z.1f}.".format(*found.interval),
            f"The paired t-test over {found.seeds} seeds gives p = {found.p_value:.2g}.",
        )
    elif found.seeds == 1:
        common.say("One seed allows no test.")
    else:
        common.say("The problems have unlike seeds, which allows no test.")
    low, high = found.improvement_interval
    ends = "" if math.isnan(low) else f" ({low:.2f} to {high:.2f})"
    chance = f"{found.improvement:.2f}{ends}"
    common.say(f"The probability of improvement, over problems and seeds, is {chance}.")


def show(standings: "Standings", as_json: bool) -> None:
    """Print a folder's rankings or summaries, once its report has been written."""
    from stagewise.evaluation.benchmark.report import agents, statistics, tuning
    from stagewise.evaluation.benchmark.report.cautions import cautions

    folder, of_agents = standings.folder, standings.criterion.entrant == "agent"
    tables = agents.tables_of(standings) if of_agents else {}
    tables.pop("choices", None)
    tuned = tuning.of(standings)
    if as_json:
        found = {name: table.to_dict("records") for name, table in tables.items()}
        found |= {"tuning": {one.track: one.table.to_dict("records") for one in tuned}}
        found |= _rankings_as_json(standings) if standings.is_ranked else {}
        common.print_json(
            {"out": str(folder)}
            | found
            | {"cautions": cautions(standings), "notes": standings.notes}
        )
        return
    if standings.is_ranked:
        _print_rankings(standings)
    else:
        _print_summaries(standings, tables["summary"])
    for one in tuned:
        common.say(f"Track {one.track}: {tuning.EXPLANATION}")
        common.print_frame(one.table, one.digits)
        common.say("", *one.points, sep="\n")
    if of_agents:
        _print_estimates(tables["selection"], tables["estimators"])
    for caution in cautions(standings):
        common.say(caution)
    if len(warned := statistics.count_warnings(standings.all_runs)):
        common.say(f"Runs of {', '.join(warned['agent'].unique())} gave warnings: see the report.")
    common.say(f"Wrote {folder / 'results.csv'} and {folder / 'report.html'}")


def _rankings_as_json(standings: "Standings") -> dict[str, Any]:
    from stagewise.evaluation.benchmark.rank import breakdown

    found: dict[str, Any] = {name: {} for name in ("leaderboard", "problems", "tags", "headroom")}
    for track, ranking in standings.rankings.items():
        tables = {
            "leaderboard": ranking.table,
            "problems": breakdown.details(ranking),
            "tags": breakdown.by_tag(ranking),
            "headroom": breakdown.headroom(ranking, standings.reachable),
        }
        for name, table in tables.items():
            found[name][track] = table.to_dict("records")
    return found | {"standard": not standings.departures, "missing": standings.missing}


def _print_rankings(standings: "Standings") -> None:
    from stagewise.evaluation.benchmark.rank import breakdown
    from stagewise.evaluation.benchmark.records.names import seed_words
    from stagewise.evaluation.benchmark.report import opening
    from stagewise.evaluation.benchmark.report.study import main_tracks

    unusual = (
        " (not the standard ranking)"
        if standings.header.leaderboard and standings.departures
        else ""
    )
    for track in main_tracks(standings):
        ranking, own = standings.rankings[track], opening.contenders(standings, track)
        common.say(
            f"{standings.header.name}, track {track}{unusual}, {seed_words(ranking.seeds)}.",
            ranking.criterion.explanation,
            ranking.criterion.counting,
        )
        if own:
            common.print_frame(breakdown.places(ranking, own), ranking.digits)
            common.say()
        common.print_frame(ranking.table, ranking.digits)
        common.say()
        for label in own:
            common.say(opening.verdict(ranking, label, own))


def _print_summaries(standings: "Standings", summary: Any) -> None:
    from stagewise.evaluation.benchmark.store.results import measure_columns

    runs = standings.runs
    shown = [*_BEFORE_MEASURES, *measure_columns(runs).values(), *_AFTER_MEASURES]
    for track, rows in summary.groupby("track", sort=False):
        own, said = runs[(runs["track"] == track) & (runs["status"] == "ok")], [f"Track: {track}."]
        if own["scenario"].nunique() == 1:
            said.append(f"The oracle's mean value is {own['oracle_value'].mean():.3f}.")
        if (own["oracle"] == "upper bound").any():
            said.append("With some of the state hidden, the oracle is an upper bound.")
        if "home_value" in rows:
            said.append("Figures at home are on the log's own kind of patient.")
        if "within_limit" in rows:
            said.append("Within limit is the share of runs whose cost kept the limit.")
        common.say(*said)
        _print_summary(rows[[name for name in shown if name in rows]])


def _print_summary(rows: Any) -> None:
    """One table, or one for each setting if their names would crowd out the figures."""
    if rows["setting"].str.len().max() <= _LONGEST_SETTING:
        common.print_frame(rows)
    else:
        for setting, own in rows.groupby("setting", sort=False):
            common.say(f"\n{setting}")
            common.print_frame(own.drop(columns="setting"))
    common.say()


def _print_estimates(chosen: Any, estimators: Any) -> None:
    from stagewise.evaluation.benchmark.report import selection

    if len(chosen):
        common.say("The cost of choosing a setting by each estimator, in score points:")
        common.print_frame(selection.headline(chosen))
    elif len(estimators):
        common.print_frame(estimators.drop(columns=["track", "horizon"]))
