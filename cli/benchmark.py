"""`stagewise benchmark`."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from stagewise._launch import head_start
from stagewise.cli import common
from stagewise.cli.results import show


def benchmark(
    context: typer.Context,
    file: Annotated[Path | None, Argument(help="A study's TOML file.")] = None,
    suite: common.Suite = None,
    scenario: Annotated[
        str | None, Option(help="Presets or module:Class (default: paper-tables).")
    ] = None,
    horizon: Annotated[str | None, Option(help="Stages (default: the preset's).")] = None,
    patients: Annotated[str | None, Option(help="Training patients (default: 800).")] = None,
    behavior: Annotated[
        str | None, Option(help="Logging policies (default: match:0.5; for doses, source).")
    ] = None,
    feedback: Annotated[str | None, Option(help="Rewards: total (default), stage.")] = None,
    agents: Annotated[str | None, Option(help="Names or module:Class (default: sal,swl).")] = None,
    changes: common.Changes = None,
    seeds: Annotated[int | None, Option(help="How many (default: 10; most suites: 50).")] = None,
    first_seed: common.FirstSeed = None,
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
        bool, Option("--run-built-in", help="Run the built-in rivals here, and use no stored runs.")
    ] = False,
    as_json: common.Json = False,
    estimators: Annotated[
        str | None, Option(help="Off-policy estimators: names or module:function.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        Option(metavar="OPTION=A,B", help="Values of an agent's option; may be repeated."),
    ] = None,
    trials: Annotated[
        int | None, Option(help="Settings of each agent, from its search_space (default: 1).")
    ] = None,
    dataset: Annotated[str | None, Option(help="Standard datasets, instead of scenarios.")] = None,
    problems: common.Problems = None,
    tuning: common.Tuning = False,
    curve_patients: Annotated[
        int | None, Option(help="Test patients for each checkpoint (default: 2000; 0 for none).")
    ] = None,
    callback: Annotated[
        str | None, Option(metavar="MODULE:FUNCTION", help="Told of each checkpoint and run.")
    ] = None,
    compile: common.Compile = False,
    limit: Annotated[
        str | None,
        Option(metavar="MEASURE=A,B", help="Bounds on a measure's expected sum over an episode."),
    ] = None,
    floor: Annotated[
        str | None, Option(help="The policy that scores 0, such as behavior (default: random).")
    ] = None,
    scored_on: Annotated[
        list[str] | None,
        Option(metavar="FIELD=A,B", help="How the test patients differ; may be repeated."),
    ] = None,
    trust: common.Trust = None,
) -> None:
    """Log, fit and score agents, and write a report.

    Options from --scenario to --agents take comma-separated lists, and override a suite or file.
    Run it again to resume, or with more seeds, trials or agents to extend.

    \b
    Examples:
      stagewise benchmark --suite core --agents my_agent:MeanContrast --jobs 2
      stagewise benchmark --suite ope --estimators my_estimator:estimate --jobs 2
      stagewise benchmark --suite core --agents my_cql:CQL --trials 12 --jobs 2
      stagewise benchmark --suite core --problems expert-log,bias --agents cql --sweep alpha=0.1,1
      stagewise benchmark --horizon 5,10 --agents sal,swl,joint --seeds 20 --out results/mine
      stagewise benchmark --scenario sepsis --limit drugs=2,4 --agents lagrangian,caps,fqi
      stagewise benchmark --scenario glucose --set group=adults --scored-on group=children \\
        --floor behavior --feedback stage --patients 200 --agents bc,iql
      stagewise benchmark --suite sample-size --seeds 10 --jobs 2
      stagewise benchmark study.toml --cluster tcp://127.0.0.1:8786
    """
    if file and suite:
        raise typer.BadParameter("give a TOML file or --suite, not both.")
    if cluster is None:
        context.with_resource(head_start())
    from stagewise import evaluation
    from stagewise.core.utilities.naming import resolve
    from stagewise.evaluation.benchmark.plan.design import Design
    from stagewise.evaluation.benchmark.plan.keys import swept

    lists = common.given(
        scenario=scenario, horizon=horizon, patients=patients, behavior=behavior, feedback=feedback
    )
    flags: dict[str, Any] = {
        name: [common.parse_value(item) for item in common.split(text)]
        for name, text in lists.items()
    }
    first_seed = common.first_seed(first_seed, tuning)
    flags |= common.given(
        seeds=seeds, first_seed=first_seed, device=device, compile=compile or None
    )
    flags |= common.given(eval_patients=eval_patients, curve_patients=curve_patients, trials=trials)
    flags |= common.given(floor=floor, limit=common.parse_limit(limit, several=True))
    flags |= common.given(scored_on=common.parse_lists(scored_on) or None)
    names = common.given(agents=agents, estimators=estimators, dataset=dataset, problems=problems)
    flags |= common.parse_pairs(changes) | {key: common.split(text) for key, text in names.items()}
    code = [name for text in (scenario, agents) for name in common.split(text)]
    named = [*common.split(trust), *(name for name in code if ":" in name)]
    settings = swept(common.study_of(file, suite, flags, named), common.parse_lists(sweep))
    study = evaluation.Study._of(Design(settings))
    folder = [Path(settings.name).name, *flags.get("problems", [])]
    if tuning:
        folder.append("tuning")
    out = out or Path("results", re.sub(r"[/\\:]", "_", "-".join(folder)))
    with common.progress_bar("runs") as progress:
        evaluation.benchmark(
            study,
            out,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=progress,
            rerun_changed=rerun_changed,
            run_built_in=run_built_in,
            callback=None if callback is None else resolve("callback", callback),
        )
    from stagewise.evaluation.benchmark.rank.standings import Standings  # by now it is loaded

    standings = Standings(out, study.seeds)
    show(standings, as_json)
    results = standings.all_runs
    if not run_built_in:  # what failed in an earlier command is not this one's failure
        results = results[results["agent"].isin(study._design.planned)]
    failed = results[results["status"] == "failed"]
    if len(failed):
        common.say(
            f"{len(failed)} of {len(results)} runs failed. The first of each:", file=sys.stderr
        )
        for run in failed.drop_duplicates("agent").itertuples():
            trial = f", trial {run.trial}" if getattr(run, "trial", 0) else ""
            common.say(f"{run.agent}, seed {run.seed}{trial}: {run.error}", file=sys.stderr)
            if isinstance(run.traceback, str):
                common.say(f"  The full traceback is in {run.traceback}", file=sys.stderr)
        raise typer.Exit(1)
