"""`check_suite`: whether each problem of a suite tests what it says."""

import contextlib
import os
import tempfile
from pathlib import Path
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Count, converted
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.names import TUNING_FROM
from stagewise.evaluation.benchmark.runner import benchmark
from stagewise.evaluation.benchmark.store.folder import Folder
from stagewise.evaluation.rollouts.summaries import Progress


def check_suite(
    suite: Study | PathLike,
    out: PathLike | None = None,
    *,
    seeds: int = 10,
    jobs: int = 1,
    progress: Progress | None = None,
    trust: Any = (),
) -> Any:
    """Run a suite's controls and its own agents on tuning seeds, and say which problems pass.

    A problem passes if all of these hold:

    - Its control without the ability loses 10 points, and a paired t-test finds that loss.
    - The best schedule, which reads no covariate, is 15 points behind the best known policy. On a
      ladder, so is the policy that is chosen for its low noise alone.
    - No agent or control, stored or run here, is clearly 5 points above the oracle.
    - Any limit binds, which means that the oracle without it would break it.

    The result is a data frame with a row for each problem. `passed` says whether it did, `faults`
    says why not, and the other columns have the figures. See docs/leaderboards.md.

    Args:
        suite: a `Study`, the path of its TOML file, or a suite's name or folder.
        out: a result folder in which to keep the runs and their report, and to resume.
        seeds: how many seeds to run, from 500 up.
        jobs: the number of processes, each with one thread.
        progress: a function that is told the runs done so far, and their total.
        trust: the modules that a suite of your own may import, unless you have imported them.
    """
    from stagewise.evaluation.benchmark.rank.standings import Standings  # it is slow to import
    from stagewise.evaluation.benchmark.rank.verdicts import verdicts

    if (seeds := converted("seeds", seeds, Count)) < 2:
        raise StagewiseError("A paired test needs at least 2 seeds.")
    study = _study_of(suite, trust)
    if not study._design.controls:
        raise StagewiseError(
            f"No grid of {study.settings['name']} has a control, so nothing can be checked. "
            "docs/leaderboards.md shows how to give it one."
        )
    if out is not None and not Folder(out).is_new() and Folder(out).header().seeds[0] < TUNING_FROM:
        raise StagewiseError(
            f"{out} holds results, and a check is kept apart. Choose another folder."
        )
    tuning = study.replace(
        first_seed=TUNING_FROM, seeds=seeds, controls=True, leaderboard="", curve_patients=0
    )
    with tempfile.TemporaryDirectory() if out is None else contextlib.nullcontext(out) as folder:
        benchmark(tuning, folder, jobs=jobs, progress=progress)
        return verdicts(study._design, Standings(folder, tuning.seeds))


def _study_of(suite: Any, trust: Any) -> Study:
    if isinstance(suite, Study):
        return suite
    if not isinstance(suite, str | os.PathLike):
        raise StagewiseError(f"suite must be a Study, a file or a name, not {suite!r}.")
    is_file = Path(suite).suffix == ".toml" or Path(suite).is_file()
    return Study.load(suite) if is_file else Study.suite(suite, trust)
