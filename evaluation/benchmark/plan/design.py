"""A study's settings, checked and turned into the plans of its runs."""

from typing import Any

from stagewise.agents.registry import AGENTS, is_installed
from stagewise.core.errors import StagewiseError, unknown
from stagewise.evaluation.benchmark.plan import fingerprint, keys, shipping
from stagewise.evaluation.benchmark.plan.controls import Control
from stagewise.evaluation.benchmark.plan.criteria import criterion_of
from stagewise.evaluation.benchmark.plan.entrants import Entrant
from stagewise.evaluation.benchmark.plan.grids import Grids
from stagewise.evaluation.benchmark.plan.labels import Labels
from stagewise.evaluation.benchmark.plan.lineups import LINEUPS
from stagewise.evaluation.benchmark.plan.names import problem_names
from stagewise.evaluation.benchmark.plan.problems import own_names
from stagewise.evaluation.benchmark.plan.suites import Suite
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.header import Entry
from stagewise.evaluation.benchmark.records.names import CONTROLS, ONLINE_STEPS
from stagewise.evaluation.benchmark.records.plans import RunPlan
from stagewise.evaluation.benchmark.records.study import Settings, by_label

_MOST_RUNS = 1_000_000


class Design:
    """Each cell's problem and each entrant is built once here, so that no run fails for a slip.

    Attributes:
        suite: that of its leaderboard, if it has one.
        problem_names: by `Cell.problem`, each problem's name.
        controls: likewise, the controls of those that have some.
        entries: by label, what each entrant stands for.
        entrants: by cell and label, all that it runs.
        trials: likewise, the options that each of their trials adds.
    """

    def __init__(self, settings: Settings) -> None:
        self.suite = Suite.open(settings.leaderboard) if settings.leaderboard else None
        if self.suite and not settings.online_steps:
            settings = settings.replace(online_steps=ONLINE_STEPS)
        self.settings, self.lineup = settings, LINEUPS[settings.kind](settings)
        self.grids = grids = Grids(settings, self.lineup.checked_cell)
        self.cells, self.problem_names = (
            grids.all_cells,
            problem_names(grids.all_cells, grids.briefs),
        )
        self.criterion = criterion_of(settings.kind, settings.ranked_by, self.cells)
        self.labels = Labels(settings.kind, grids.references, self.suite and self.suite.settings)
        self.controls = {
            problem: Control.of(given, self.lineup, self.labels, grids.problems[problem].covariates)
            for problem, given in grids.controls.items()
        }
        self.entries: dict[str, Entry] = {}
        self.entrants: dict[tuple[Cell, str], Entrant] = {}
        self.trials: dict[tuple[Cell, str], list[Table]] = {}
        for grid, cells in zip(settings.grids, grids.cells, strict=True):
            made: dict[str, dict[str, Entrant]] = {}  # by the options that a problem adds
            for cell in cells:
                added = settings.by_problem.get(self.problem_names[cell.problem], {})
                if (key := repr(added)) not in made:
                    amended = grid._replace(options=by_label(grid.options, added))
                    made[key] = self.lineup.entrants(amended, self.labels)
                # A leaderboard's stored runs, or the controls, may be all that a study is to show.
                if not (made[key] or self.suite or settings.controls):
                    raise StagewiseError(f"{settings.kind}s is an empty list.")
                self._add(cell, made[key])
        self._check_names()
        self._draw_trials()

    def _check_names(self) -> None:
        settings = self.settings
        for name in () if settings.problems else settings.by_problem:
            if name not in self.problem_names.values():
                raise unknown("problem in by_problem", name, self.problem_names.values())
        tables = [*(grid.options for grid in settings.grids), *settings.by_problem.values()]
        known = settings.agents.keys() | settings.estimators.keys()
        for label in {label for table in tables for label in table} - known:
            raise StagewiseError(f"There are options for {label!r}, which is not among agents.")

    def _draw_trials(self) -> None:
        budget, drawn = self.settings.trials, dict[tuple[int, bool], list[Table]]()
        if len(self.entrants) * self.settings.seeds * budget > _MOST_RUNS:
            raise StagewiseError("A study is limited to a million runs.")
        if budget > 1 and self.settings.kind == "estimator":
            raise StagewiseError("trials is for a study of agents, and this one ranks estimators.")
        for (cell, label), entrant in self.entrants.items():
            doses = self.grids.problems[cell.problem].has_doses
            if (key := (id(entrant), doses)) not in drawn:
                drawn[key] = entrant.trials(label, 1 if label in CONTROLS else budget, doses)
            self.trials[cell, label] = drawn[key]

    def replace(self, **changes: Any) -> "Design":
        """With some keys changed, in every grid."""
        return Design(keys.overridden(self.settings, changes))

    def with_rivals(self) -> "Design":
        """A copy that also runs whatever a leaderboard stores: rivals, references and controls."""
        if not self.suite:
            raise StagewiseError("--run-built-in is for a leaderboard, such as --suite core.")
        kind = self.settings.kind
        variants = [
            label
            for label, variant in self.settings.variants.items()
            if (name := variant.get(kind)) and (name not in AGENTS or is_installed(name))
        ]
        rivals = {name: name for name in (*self.lineup.rivals(self.grids), *variants)}
        return self.replace(
            **{f"{kind}s": rivals | getattr(self.settings, f"{kind}s")}, controls=True
        )

    def current(self) -> "Design":
        """It, or a new one if a file that its cells name has changed since it was made."""
        named = {path: found for cell in self.cells for path, found in cell.file_digests.items()}
        return self if fingerprint.of_files(list(named)) == named else Design(self.settings)

    @property
    def planned(self) -> set[str]:
        """The labels of all that it runs, its controls among them."""
        return {label for _, label in self.entrants}

    @property
    def unsearched(self) -> list[str]:
        """The researcher's agents that make no use of a budget of trials."""
        single = (
            label
            for (cell, label), entrant in self.entrants.items()
            if entrant.code and not entrant.has_own_search and len(self.trials[cell, label]) == 1
        )
        return sorted(set(single) - set(CONTROLS)) if self.settings.trials > 1 else []

    def plans(self) -> list[RunPlan]:
        """Every run, seed by seed, of the code as it is now. Those of one log are adjacent."""
        made: dict[tuple[Any, ...], RunPlan] = {}  # packing and fingerprinting are slow
        plans = []
        for (cell, label), entrant in self.entrants.items():
            if (key := (label, id(entrant), *own_names(cell))) not in made:
                made[key] = self._plan(cell, label, entrant)
            plan = made[key].replace(cell=cell, problem=self.problem_names[cell.problem])
            if entrant.fine_tunes:
                plan = plan.replace(new_patients=self.settings.new_patients or cell.patients)
            plans += _each_trial(plan, self.trials[cell, label], bool(entrant.sweep))
        return [plan.replace(seed=seed) for seed in self.settings.seed_range for plan in plans]

    def _plan(self, cell: Cell, label: str, entrant: Entrant) -> RunPlan:
        names, sent = own_names(cell), self.grids.sent
        valuing = [] if label in CONTROLS else list(self.lineup.valuing.values())
        code = [entrant.code, *(sent.get(name, name) for name in names)]
        to_send = {name: sent[name] for name in names if name in sent}
        return self.lineup.plan(
            entrant,
            cell=cell,
            problem=self.problem_names[cell.problem],
            label=label,
            eval_patients=self.settings.eval_patients,
            device=self.settings.device,
            compile=self.settings.compile,
            log=entrant.log,
            code=fingerprint.of_own([*code, *(estimator.code for estimator in valuing)]),
            file_digests=fingerprint.of_files([one.options for one in (entrant, *valuing)]),
            cell_payload=shipping.pack("The cell", to_send) if to_send else "",
        )

    def _add(self, cell: Cell, entrants: dict[str, Entrant]) -> None:
        # The reachable references of other problems, which this one does not have.
        absent = self.grids.reachable - set(self.grids.problems[cell.problem].references)
        entrants = {label: entrant for label, entrant in entrants.items() if label not in absent}
        if self.settings.runs_controls and cell.problem in self.controls:
            entrants |= self.controls[cell.problem].entrants
            brief = self.grids.briefs.get(cell.problem)
            if brief and brief.reachable:  # the blind control is measured against it
                entrants[brief.reachable] = Entrant(brief.reachable, {}, reference=True)
        for label, entrant in entrants.items():
            place = (cell.replace(feedback="online") if entrant.online else cell, label)
            problem = self.problem_names[cell.problem]
            if self.entrants.setdefault(place, entrant).entry() != entrant.entry():
                raise StagewiseError(f"Two grids run {label} on {problem}, each in its own way.")
            if label not in CONTROLS:
                self._enter(label, entrant.entry(), problem)

    def _enter(self, label: str, entry: Entry, problem: str) -> None:
        """A label stands for one entrant throughout, though its options may differ by problem."""
        first = self.entries.setdefault(label, entry)
        if first.agent != entry.agent:
            raise StagewiseError(
                f"The label {label!r} stands for both {first.agent} and {entry.agent}. Rename one."
            )
        if first.options != entry.options:
            self.entries[label] = first.replace(
                by_problem=first.by_problem | {problem: entry.options}
            )


def _each_trial(first: RunPlan, trials: list[Table], is_swept: bool) -> list[RunPlan]:
    """Only the first has a learning curve, and scores the log's own policy."""
    if len(trials) == 1 and not is_swept:
        return [first]
    first = first.replace(is_candidate=True)
    further = first.replace(curve_patients=0, scores_behavior=False)
    return [first] + [
        further.replace(
            trial=number,
            drawn=drawn,
            file_digests=first.file_digests | fingerprint.of_files([drawn]),
        )
        for number, drawn in enumerate(trials[1:], start=1)
    ]
