"""`stagewise check`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from stagewise.cli import common


def check(
    file: Annotated[Path | None, Argument(help="A study's TOML file.")] = None,
    suite: common.Suite = None,
    problems: common.Problems = None,
    seeds: Annotated[int, Option(help="How many tuning seeds.")] = 10,
    out: Annotated[Path | None, Option(help="A folder to keep the runs and report in.")] = None,
    jobs: Annotated[int, Option(help="Processes, of one thread each.")] = 1,
    as_json: common.Json = False,
    trust: common.Trust = None,
) -> None:
    """Test by its controls whether each problem of a suite tests what it says.

    The exit status is 1 if any does not.

    \b
    Examples:
      stagewise check --suite core --jobs 2
      stagewise check study.toml --out results/check
    """
    if bool(file) == bool(suite):
        raise typer.BadParameter("give either a TOML file or --suite.")
    from stagewise.evaluation import Study, check_suite
    from stagewise.evaluation.benchmark.plan.design import Design

    flags = {"problems": common.split(problems)} if problems else {}
    study = Study._of(Design(common.study_of(file, suite, flags, common.split(trust))))
    with common.progress_bar("runs") as progress:
        table = check_suite(study, out, seeds=seeds, jobs=jobs, progress=progress).reset_index()
    if as_json:
        common.print_json({"problems": table.to_dict("records")})
    else:
        digits = dict.fromkeys(("with", "without", "loss", "blind_loss"), 1)
        common.print_frame(table.drop(columns=["faults", "passed"]), digits)
        common.say()
        for row in table[~table["passed"]].itertuples():
            common.say(f"{row.problem} fails. {row.faults}")
        common.say(f"Problems that pass: {table['passed'].sum()} of {len(table)}.")
    if not table["passed"].all():
        raise typer.Exit(1)
