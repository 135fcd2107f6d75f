"""`stagewise generate`: a log from a simulator, or all the logs of a leaderboard."""

import enum
import functools
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from stagewise.cli import common
from stagewise.cli.instances import Horizon, InstanceSeed, simulator_of


class Format(enum.StrEnum):
    """What `generate` can write."""

    parquet = "parquet"
    csv = "csv"
    d4rl = "d4rl"
    minari = "minari"


_SUFFIXES = {Format.parquet: ".parquet", Format.csv: ".csv", Format.d4rl: ".npz"}


def generate(
    out: Annotated[
        str,
        Option(help="The file to write; for a suite, the folder; for Minari, the dataset's id."),
    ],
    scenario: common.Preset = None,
    horizon: Horizon = None,
    changes: common.Changes = None,
    instance_seed: InstanceSeed = None,
    patients: Annotated[int | None, Option(help="Default: 800.")] = None,
    behavior: Annotated[
        str | None, Option(help="The logging policy (default: match:0.5; for doses, source).")
    ] = None,
    seed: Annotated[
        int | None, Option(help="Picks the patients, or a task's seed (default: 0).")
    ] = None,
    dataset: Annotated[str | None, Option(help="A standard dataset, instead of all that.")] = None,
    form: Annotated[
        Format | None,
        Option("--format", help="Default: by suffix, or parquet. d4rl is NumPy arrays."),
    ] = None,
    as_json: common.Json = False,
    task: Annotated[str | None, Option(help="A leaderboard's task: see `list tasks`.")] = None,
    suite: Annotated[
        str | None,
        Option(help="A leaderboard or its folder, to write all its logs and their checksums."),
    ] = None,
    problems: common.Problems = None,
    seeds: Annotated[int | None, Option(help="How many of a suite's (default: all).")] = None,
    first_seed: common.FirstSeed = None,
    tuning: common.Tuning = False,
    limit: common.Limit = None,
    compile: common.Compile = False,
    trust: common.Trust = None,
) -> None:
    """Log a dataset from a simulator, or write a leaderboard's logs.

    \b
    Examples:
      stagewise generate --horizon 5 --patients 800 --out log.parquet
      stagewise generate --dataset paper-medium-v0 --format d4rl --out log.npz
      stagewise generate --format minari --out stagewise/my-log-v0
      stagewise generate --suite core --format d4rl --out logs
    """
    fields = common.parse_pairs(changes) | common.given(horizon=horizon)
    logging = common.given(patients=patients, behavior=behavior, seed=seed)
    named = common.given(dataset=dataset, task=task, suite=suite)
    stated = fields or common.given(
        scenario=scenario, instance_seed=instance_seed, patients=patients, behavior=behavior
    )
    if len(named) > 1:
        raise typer.BadParameter("give one of --dataset, --task and --suite.")
    if dataset and (stated or seed is not None):
        raise typer.BadParameter("--dataset fixes the scenario, size, behavior and seeds.")
    if named and stated:
        raise typer.BadParameter(f"--{min(named)} fixes the scenario, size and behavior.")
    if named and compile:
        raise typer.BadParameter(f"--{min(named)} fixes the patients, so it takes no --compile.")
    if limit and (task or suite):
        raise typer.BadParameter("a leaderboard's task fixes its limit.")
    limited = common.given(limit=common.parse_limit(limit))
    first_seed = common.first_seed(first_seed, tuning)
    if not suite and common.given(problems=problems, seeds=seeds, first_seed=first_seed):
        raise typer.BadParameter("--problems, --seeds, --first-seed and --tuning are for --suite.")
    if suite:
        if seed is not None and common.given(seeds=seeds, first_seed=first_seed):
            raise typer.BadParameter("give --seed for one seed, or else --seeds and --first-seed.")
        if form is Format.minari:
            raise typer.BadParameter(
                "a suite's logs are files: give --format parquet, d4rl or csv."
            )
        which = (first_seed, seeds) if seed is None else (seed, 1)
        tasks = _tasks(suite, problems, *which, trust)
        _write_suite(tasks, Path(out), form or Format.parquet, as_json)
        return
    from stagewise.offline_data import collect, standard_dataset

    if dataset:
        data = standard_dataset(dataset)[0].replace(**limited)
    elif task:
        from stagewise.evaluation import load_task

        data = load_task(task, seed or 0, common.split(trust)).data
    else:
        simulator = simulator_of(scenario, fields | limited, instance_seed, {})
        data = collect(simulator, compile=compile, **{"patients": 800} | logging)
    by_suffix = {suffix: one for one, suffix in _SUFFIXES.items()}
    form = form or by_suffix.get(Path(out).suffix, Format.parquet)
    _save(data, out, form)
    if as_json:
        common.print_json({"out": out, "format": form, "patients": len(data)} | data.metadata)
    else:
        common.say(f"Wrote {len(data):,} patients over {data.horizon} stages to {out} ({form}).")


def _tasks(
    suite: str, problems: str | None, first_seed: int | None, seeds: int | None, trust: str | None
) -> list[Any]:
    from stagewise.evaluation import load_tasks
    from stagewise.evaluation.benchmark.plan.suites import Suite

    chosen = common.seed_range(first_seed, seeds, Suite.open(suite).settings.seeds)
    return load_tasks(suite, chosen, common.split(problems) or None, common.split(trust))


def _write_suite(tasks: list[Any], folder: Path, form: Format, as_json: bool) -> None:
    from stagewise.evaluation.benchmark.log_files import write_logs

    manifest = write_logs(tasks, folder, _SUFFIXES[form], functools.partial(_save, form=form))
    if as_json:
        found = {"out": str(folder), "format": form, "logs": len(tasks), "manifest": str(manifest)}
        common.print_json(found)
    else:
        common.say(f"Wrote {len(tasks)} logs to {folder} ({form}). {manifest} has their checksums.")


def _save(data: Any, out: str | Path, form: Format) -> None:
    import numpy as np

    from stagewise.core.utilities.files import atomic_path, write_csv
    from stagewise.core.utilities.naming import unused_name

    if form is Format.parquet:
        data.save(out)
    elif form is Format.csv:
        frame = data.to_pandas()
        if data.limit:
            frame[unused_name(f"limit_{data.limit.measure}", frame)] = data.limit.bound
        write_csv(out, list(frame), frame.itertuples(index=False))
    elif form is Format.d4rl:
        with atomic_path(out) as scratch, scratch.open("wb") as file:
            np.savez(file, **data.to_transitions())
    else:
        data.to_minari(out)
