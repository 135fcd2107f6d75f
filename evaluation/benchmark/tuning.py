"""`tune`: from a study's trials to a study of the best of them."""

from typing import Any

from stagewise.agents.registry import agent_class, options_of
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import PathLike
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.study import Study
from stagewise.evaluation.benchmark.records.cell import Table
from stagewise.evaluation.benchmark.records.names import TUNING_FROM
from stagewise.evaluation.benchmark.records.study import Settings
from stagewise.evaluation.benchmark.runner import benchmark

_USUAL_TRIALS = 12
_TUNED = "-tuned"  # after a label


def tune(study: Study, out: PathLike, trials: int | None = None, **options: Any) -> Study:
    """Run a study's trials on tuning seeds, and return a study of each problem's best setting.

    In that, an agent with trials or a sweep has the label `NAME-tuned`, and its settings are in the
    study's `agents`. It has reporting seeds, so its scores are of logs that had no part in the
    choice. Run it in another folder.

    Args:
        study: what to tune. Its seeds are moved up by 500, unless they are tuning seeds already.
        out: the result folder of the trials. The same call resumes in it.
        trials: how many settings of each agent to try. By default the study's own number, or 12.
        options: further arguments of `benchmark`, such as `jobs`.
    """
    settings = study._design.settings
    if trials is None:
        trials = settings.trials if settings.trials > 1 else _USUAL_TRIALS
    reported = settings.first_seed if settings.first_seed < TUNING_FROM else 0
    tuning = study.replace(
        trials=trials, first_seed=max(settings.first_seed, reported + TUNING_FROM)
    )
    design = tuning._design
    searched = {
        entrant.sweep or label: entrant.name if entrant.sent is None else entrant.sent
        for (cell, label), entrant in design.entrants.items()
        if entrant.sweep or len(design.trials[cell, label]) > 1
    }
    if not searched:
        raise StagewiseError(
            "No agent of this study has several settings: none has a search_space or a sweep."
        )
    benchmark(tuning, out, **options)
    best = _renamed(settings, searched).replace(trials=1, first_seed=reported)
    by_problem = {problem: dict(own) for problem, own in best.by_problem.items()}
    for run in _best_runs(design, out).itertuples():
        if run.agent in searched:
            changes = _changes(searched[run.agent], run.options)
            by_problem.setdefault(run.problem, {})[run.agent + _TUNED] = changes
    return Study._of(Design(best.replace(by_problem=by_problem)))


def _best_runs(design: Design, folder: PathLike) -> Any:
    """Among those of this study, whatever else its folder holds."""
    from stagewise.evaluation.benchmark.rank.pool import Pool  # it is slow to import
    from stagewise.evaluation.benchmark.rank.standings import Standings

    runs = Standings(folder, design.settings.seed_range).all_runs
    runs = runs[runs["agent"].isin(design.entries) & (runs["trial"] < design.settings.trials)]
    return Pool(runs, design.entries, design.criterion).best()


def _changes(agent: Any, options: Table) -> Table:
    """Those that are not the agent's defaults."""
    known = options_of(agent_class(agent))
    return {k: value for k, value in options.items() if k not in known or value != known[k].default}


def _renamed(settings: Settings, searched: Table) -> Settings:
    """With each searched agent under its new label, and without any options so far."""

    def others(by_label: Table) -> Table:
        return {label: value for label, value in by_label.items() if label not in searched}

    grids = []
    for stated, grid in zip(settings.grid or [{}], settings.grids, strict=True):
        tuned = {label + _TUNED: searched[label] for label in grid.agents if label in searched}
        options = others(stated.get("options", {}))
        grids.append(stated | {"agents": others(grid.agents) | tuned, "options": options})
    by_problem = {problem: others(own) for problem, own in settings.by_problem.items()}
    return settings.replace(grid=grids, options=others(settings.options), by_problem=by_problem)
