"""`tune`: from a study's trials to a study of the best of them."""

from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.names import TUNING_FROM
from stagewise.evaluation.benchmark.runner import benchmark

_USUAL_TRIALS = 12


def tune(study: Study, out: PathLike, trials: int | None = None, **options: Any) -> Study:
    """Run a study's trials on tuning seeds, and return a study of each problem's best setting.

    In that, an agent with trials or a sweep has the label `NAME-tuned`, and its settings are in the
    study's `agents`. It has the reporting seeds, so its scores are of logs that had no part in the
    choice. Run it in another folder.

    Args:
        study: what to tune. Its seeds are moved up by 500, unless they are tuning seeds already.
        out: the result folder of the trials. The same call resumes in it.
        trials: how many settings of each agent to try. By default the study's own number, or 12.
        options: further arguments of `benchmark`, such as `jobs`.
    """
    from stagewise.evaluation.benchmark.rank.standings import Standings  # it is slow to import

    settings = study._design.settings
    if trials is None:
        trials = settings.trials if settings.trials > 1 else _USUAL_TRIALS
    first = settings.first_seed
    tuning = study.replace(trials=trials, first_seed=first + TUNING_FROM * (first < TUNING_FROM))
    design = tuning._design
    searched = {
        entrant.sweep or label
        for (cell, label), entrant in design.entrants.items()
        if entrant.sweep or len(design.trials[cell, label]) > 1
    }
    if not searched:
        raise StagewiseError(
            "No agent of this study has several settings: none has a search_space or a sweep."
        )
    benchmark(tuning, out, **options)
    pool = Standings(out, tuning.seeds).pool
    assert pool
    chosen: dict[str, Table] = {}
    for run in pool.best().itertuples():
        if run.agent in searched:
            chosen.setdefault(run.problem, {})[_tuned(run.agent)] = run.options
    amended = {name: settings.by_problem.get(name, {}) for name in design.problem_names.values()}
    changes: Table = {
        "grid": [_grid(design, number, searched) for number in range(len(settings.grids))],
        "options": {k: v for k, v in settings.options.items() if k not in searched},
        "by_problem": {
            name: {k: v for k, v in own.items() if k not in searched} | chosen.get(name, {})
            for name, own in amended.items()
        },
    }
    changes |= {"trials": 1, "first_seed": first if first < TUNING_FROM else 0}
    return Study._of(Design(settings.replace(**changes)))


def _tuned(label: str) -> str:
    return f"{label}-tuned"


def _grid(design: Design, number: int, searched: set[str]) -> Table:
    """One of the study's grids, with each searched agent under its new label."""
    stated, grid = (design.settings.grid or [{}])[number], design.settings.grids[number]
    agents = {label: given for label, given in grid.agents.items() if label not in searched}
    options = {k: v for k, v in stated.get("options", {}).items() if k not in searched}
    for (_, label), entrant in design.entrants.items():
        family = entrant.sweep or label
        if family in searched & grid.agents.keys():
            agents[_tuned(family)] = entrant.name if entrant.sent is None else entrant.sent
    return stated | {"agents": agents, "options": options}
