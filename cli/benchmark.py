"""`stagewise benchmark`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stagewise._launch import head_start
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


def benchmark(
    context: typer.Context,
    file: Annotated[Path | None, Argument(help="A study's TOML file.")] = None,
    suite: Annotated[str | None, Option(help="A built-in study: see `list suites`.")] = None,
    scenario: Annotated[
        str | None, Option(help="Presets or module:Class (default: paper-tables).")
    ] = None,
    horizon: Annotated[str | None, Option(help="Stages (default: the preset's).")] = None,
    patients: Annotated[str | None, Option(help="Training patients (default: 800).")] = None,
    behavior: Annotated[
        str | None, Option(help="Logging policies (default: match:0.5; for doses, source).")
    ] = None,
    feedback: Annotated[str | None, Option(help="Tracks: total (default), stage.")] = None,
    agents: Annotated[str | None, Option(help="Names or module:Class (default: sal,swl).")] = None,
    changes: common.Changes = None,
    seeds: Annotated[int | None, Option(help="How many (default: 10; most suites: 50).")] = None,
    first_seed: Annotated[int | None, Option(help="Default: 0. Tune from 500 up.")] = None,
    eval_patients: Annotated[int | None, Option(help="Test patients (default: 10000).")] = None,
    device: Annotated[str | None, Option(help="auto (default), cpu, cuda or mps.")] = None,
    out: Annotated[Path | None, Option(help="Result folder (default: results/NAME).")] = None,
    jobs: Annotated[int, Option(help="Processes, of one thread each.")] = 1,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    timeout: Annotated[float, Option(help="Seconds that one run may take.")] = 3600,
    rerun_changed: Annotated[
        bool, Option("--rerun-changed", help="Run again what your changed code ran before.")
    ] = False,
    run_built_in: Annotated[
        bool, Option("--run-built-in", help="Run all built-in agents here, and use no stored runs.")
    ] = False,
    as_json: common.Json = False,
) -> None:
    """Log, fit and score agents, and write a report.

    Options from --scenario to --agents take comma-separated lists, and override a suite or file.
    Run it again to resume, or with more seeds or agents to extend.

    \b
    Examples:
      stagewise benchmark --suite core --agents my_agent:MeanContrast --jobs 2
      stagewise benchmark --horizon 5,10 --agents sal,swl,joint --seeds 20 --out results/mine
      stagewise benchmark --suite sample-size --seeds 10 --jobs 2
      stagewise benchmark study.toml --cluster tcp://127.0.0.1:8786
    """
    if file and suite:
        raise typer.BadParameter("give a TOML file or --suite, not both.")
    if cluster is None:
        context.with_resource(head_start())
    from stagewise import evaluation
    from stagewise.core.files import read_toml
    from stagewise.evaluation.study.catalogue import suite_settings
    from stagewise.evaluation.study.config import override

    lists = common.given(
        scenario=scenario, horizon=horizon, patients=patients, behavior=behavior, feedback=feedback
    )
    flags: dict[str, Any] = {
        name: [common.parse_value(item) for item in common.split(text)]
        for name, text in lists.items()
    }
    flags |= common.given(
        seeds=seeds, first_seed=first_seed, eval_patients=eval_patients, device=device
    )
    flags |= common.parse_pairs(changes) | (
        {} if agents is None else {"agents": common.split(agents)}
    )
    base = {"name": file.stem} | read_toml(file) if file else suite_settings(suite) if suite else {}
    study = evaluation.Study(**override(base, flags))
    out = out or Path("results", Path(study.settings["name"]).name)
    tasks = (study._with_built_in() if run_built_in else study).tasks()
    with common.progress_bar("runs") as progress:
        results = evaluation.benchmark(
            study,
            out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
            rerun_changed=rerun_changed,
            run_built_in=run_built_in,
        )
    _print(results, out, as_json)
    asked = {task.label for task in tasks}
    failed = results[(results["status"] == "failed") & results["agent"].isin(asked)]
    if len(failed):
        common.say(
            f"{len(failed)} of {len(tasks)} runs failed. Each agent's first:", file=sys.stderr
        )
        for run in failed.drop_duplicates("agent").itertuples():
            common.say(f"{run.agent}, seed {run.seed}: {run.error}", file=sys.stderr)
            if isinstance(run.traceback, str):
                common.say(f"  The full traceback is in {run.traceback}", file=sys.stderr)
        raise typer.Exit(1)


def _print(results: Any, out: Path, as_json: bool) -> None:
    from stagewise.evaluation.report import ranking, statistics
    from stagewise.evaluation.study.results import measure_columns
    from stagewise.evaluation.study.store import Store

    runs, header = statistics.name_settings(results), Store(out).header()
    summary, ranked = statistics.summarise(runs, header["paper"]), ranking.rankings(runs, header)
    estimators = statistics.score_estimators(runs)
    if as_json:
        tables = {
            "summary": summary.to_dict("records"),
            "estimators": estimators.to_dict("records"),
        }
        boards = {track: found.table.to_dict("records") for track, found in ranked.items()}
        ranks = {"leaderboard": boards, "standard": not header["departures"]} if boards else {}
        common.print_json({"out": str(out)} | tables | ranks)
        return
    for track, rows in summary.groupby("track", sort=False):
        if track in ranked:
            title = f"{header['name']}, track {track}"
            unusual = " (not the standard ranking)" * bool(header["departures"])
            _print_ranking(title + unusual, ranked[track])
            continue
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
    if len(estimators):
        common.print_frame(estimators.drop(columns=["track", "horizon"]))
    common.say(f"Wrote {out / 'results.csv'} and {out / 'report.html'}")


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
    from stagewise.evaluation.report.ranking import by_problem

    common.say(f"{title}, {found.seed_count}. Random scores 0 and the oracle 100.")
    if found.is_mixed:
        common.print_frame(by_problem(found))
        common.say()
    common.print_frame(found.table)
    common.say()
