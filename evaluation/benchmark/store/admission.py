"""What a study or a submitted run would add to a folder, or why it is refused. Nothing is written.

A folder holds one study. Seeds, trials, entrants and estimators may join it, and nothing else.
"""

from collections.abc import Iterator
from typing import Any

from stagewise.core.errors import StagewiseError
from stagewise.evaluation.benchmark.plan.design import Design
from stagewise.evaluation.benchmark.plan.fingerprint import changed_files, versions
from stagewise.evaluation.benchmark.records.header import Entry, Header
from stagewise.evaluation.benchmark.records.names import CONTROLS, TUNING_FROM, seed_words
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.records.run import AgentRun
from stagewise.evaluation.benchmark.store.folder import Contents, Folder, Update
from stagewise.evaluation.benchmark.store.headers import header_of
from stagewise.evaluation.benchmark.store.rivals import with_rivals

_SUBMITTED = Entry(agent="trained outside a study", options={}, submitted=True)
Pairs = Iterator[tuple[str, Any, Any]]  # what may not change: its name, as it was, and as it is now


def of_study(folder: Folder, design: Design, new: Header) -> Update:
    """`new` is the header that the study would give a new folder."""
    header = new if folder.is_new() else _extended(folder, design, new)
    tasks = [(cell, seed) for seed in new.seeds for cell in design.cells]
    return with_rivals(folder, header, design, tasks)


def of_submission(folder: Folder, suite: Design, plan: RunPlan) -> Update:
    """For a run of a leaderboard that was trained outside a study."""
    header = new = header_of(suite, "auto")
    if not folder.is_new():
        header = folder.header()
        _require_same_suite(folder, header, new)
        if plan.seed < TUNING_FROM:  # a submitted tuning run is left out of any ranking but its own
            _require_same_kind_of_seeds(folder, header, [plan.seed])
        if not {cell.key for cell in new.cells} <= {cell.key for cell in header.cells}:
            raise _refusal(folder, f"{header.leaderboard} with other cells than its own")
        _require_same(folder, _of_test_patients(header, new))
    if not header.agents.get(plan.label, _SUBMITTED).submitted:
        raise StagewiseError(
            f"A study ran {plan.label!r} in {folder.path}. Give this agent another label."
        )
    for seed in set(header.seeds) - {plan.seed}:
        if (run := folder.run(plan.replace(seed=seed).name, header)) and run.drawn != plan.drawn:
            raise StagewiseError(
                f"Trial {plan.trial} of {plan.label} had the options {run.drawn} at seed {seed}, "
                f"and now has {plan.drawn}. Give each setting a trial of its own."
            )
    header = header.replace(
        agents=header.agents | {plan.label: _SUBMITTED},
        trials=max(header.trials, plan.trial + 1),
        versions=_used(header),
    )
    return with_rivals(folder, header, suite, [(plan.cell, plan.seed)])


def _extended(folder: Folder, design: Design, new: Header) -> Header:
    contents = folder.read()
    old = contents.header
    _require_same_suite(folder, old, new)
    if new.leaderboard:
        _require_same_kind_of_seeds(folder, old, new.seeds)
    if new.leaderboard and {cell.key for cell in old.cells} <= {cell.key for cell in new.cells}:
        kept = {cell.key: cell for cell in old.cells}  # a problem's extra may have been installed
        old = old.replace(cells=[kept.get(cell.key, cell) for cell in new.cells])
    known = new.device if old.device == "auto" else old.device
    if "auto" in (old.device, new.device):
        old, new = old.replace(device=known), new.replace(device=known)
    _require_same(folder, _of_test_patients(old, new))
    _require_same(folder, _of_cells(old, new))
    _require_same(folder, _of_finished_runs(contents, new))
    _require_same(folder, _of_trials(contents, design))
    planned = design.planned - old.agents.keys()
    for label in sorted(planned & {run.agent for run in contents.rivals}):
        raise _refusal(folder, f"the stored runs of {label}, which this study would replace")
    if contents.rivals:  # its stored controls stay, whatever a later release has in their place
        new = new.replace(control_settings=new.control_settings | old.control_settings)
    return new.replace(
        name=old.name,
        ranked_by=old.ranked_by,
        seeds=sorted({*old.seeds, *new.seeds}),
        trials=max(old.trials, new.trials),
        curve_patients=new.curve_patients or old.curve_patients,
        agents=old.agents | new.agents,
        versions=_used(old),
        uses_stored=old.uses_stored,
        notes=old.notes,
    )


def _require_same_suite(folder: Folder, old: Header, new: Header) -> None:
    if old.closed:
        raise StagewiseError(
            f"{folder.path} {old.closed}. Its results still open, but new runs need another folder."
        )
    if old.leaderboard != new.leaderboard:
        held, given = (one.leaderboard or f"the study {one.name!r}" for one in (old, new))
        raise _refusal(folder, f"{held}, not {given}")


def _require_same_kind_of_seeds(folder: Folder, old: Header, seeds: list[int]) -> None:
    if (old.seeds[0] < TUNING_FROM) != (seeds[0] < TUNING_FROM):
        raise StagewiseError(
            f"{folder.path} holds {seed_words(old.seeds)}, so it takes no {seed_words(seeds)}: a "
            "leaderboard's tuning is kept apart from its ranking. Choose another folder."
        )


def _require_same(folder: Folder, pairs: Pairs) -> None:
    for name, before, now in pairs:
        if before != now:
            raise StagewiseError(
                f"{folder.path} holds a different configuration: {name} was {before} and is now "
                f"{now}. Only seeds, trials, agents and estimators can be added; choose another "
                "folder."
            )


def _refusal(folder: Folder, held: str) -> StagewiseError:
    return StagewiseError(f"{folder.path} holds {held}. Choose another folder.")


def _of_test_patients(old: Header, new: Header) -> Pairs:
    for key in ("ladder", "eval_patients", "compile"):
        yield key, getattr(old, key), getattr(new, key)
    before, now = (
        {k: v for cell in one.cells for k, v in cell.file_digests.items()} for one in (old, new)
    )
    for path in changed_files(before, now):
        yield f"the digest of {path}", before[path], now[path]


def _of_cells(old: Header, new: Header) -> Pairs:
    yield "device", old.device, new.device
    yield "ranked_by", old.ranked_by or "unset", new.ranked_by or "unset"
    for key in sorted({key for cell in old.cells + new.cells for key in cell.table}):
        before, now = ({str(dict(c).get(key, "default")) for c in one.cells} for one in (old, new))
        yield key, ", ".join(sorted(before)), ", ".join(sorted(now))
    yield "the grid", sorted(cell.key for cell in old.cells), sorted(cell.key for cell in new.cells)


def _of_finished_runs(contents: Contents, new: Header) -> Pairs:
    """Whatever no successful run depends on may still be corrected."""
    old, finished = contents.header, [run for run in contents.own if run.status == "ok"]
    labels = {run.agent for run in finished}
    of_agents = [run for run in finished if isinstance(run, AgentRun)]
    if any(run.cell.feedback == "online" for run in finished):
        yield "online_steps", old.online_steps, new.online_steps
    if any(run.new_patients for run in of_agents):
        yield "new_patients", old.new_patients or "unset", new.new_patients or "unset"
    if new.curve_patients and old.curve_patients and any(run.curve for run in of_agents):
        yield "curve_patients", old.curve_patients, new.curve_patients
    for label in {label for run in of_agents for label in run.estimates or ()}:
        before, now = (one.estimator_settings.get(label) for one in (old, new))
        yield f"estimator {label}", before and before.meaning, now.meaning if now else "left out"
    for label in labels & new.agents.keys():
        yield f"agent {label}", old.agents[label].meaning, new.agents[label].meaning
    for problem, pair in old.control_settings.items() if labels & set(CONTROLS) else ():
        now_pair = new.control_settings.get(problem)
        yield f"the control of {problem}", pair.meaning, now_pair and now_pair.meaning


def _of_trials(contents: Contents, design: Design) -> Pairs:
    """A trial's number stands for one setting at every seed."""
    for run in (run for run in contents.own if run.trial and run.status == "ok"):
        if run.trial < len(trials := design.trials.get((run.cell, run.agent), [])):
            yield f"trial {run.trial} of {run.agent}", run.drawn, trials[run.trial]


def _used(old: Header) -> list[dict[str, str]]:
    """Every set of package versions that has written to the folder, with this installation's."""
    return old.versions if versions() in old.versions else [*old.versions, versions()]
