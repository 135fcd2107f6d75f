"""What a study runs: agents on a grid of settings, over seeds."""

import functools
from typing import Any

from stagewise.agents.registry import AGENTS, agents_with, is_installed
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.files import PathLike, read_toml
from stagewise.evaluation.benchmark.plan import fingerprint, shipping
from stagewise.evaluation.benchmark.plan.controls import Control
from stagewise.evaluation.benchmark.plan.criteria import criterion_of
from stagewise.evaluation.benchmark.plan.entrants import Entrant, checked_agent, checked_estimator
from stagewise.evaluation.benchmark.plan.grids import Grids
from stagewise.evaluation.benchmark.plan.names import problem_names
from stagewise.evaluation.benchmark.plan.suites import suite_settings
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import (
    Cell,
    canonical,
    has_limit,
    own_names,
    problem_of,
)
from stagewise.evaluation.benchmark.records.plans import BLIND, CONTROLS, ONLINE_STEPS, RunPlan
from stagewise.evaluation.benchmark.records.study import (
    PROBLEM_REFERENCES,
    REFERENCES,
    STUDY_KEYS,
    Settings,
)
from stagewise.evaluation.estimators.estimate import METHODS

_MOST_RUNS = 1_000_000


@described_as(Brief)
class Study:
    """A checked benchmark configuration. Its keywords are the keys of a study's TOML file.

    `Study(scenario="smooth", horizon=[5, 10], agents=["sal", "joint"], seeds=20)` runs every
    combination of the lists. Each combination of a scenario, its settings and its log is a cell.
    A number may be NumPy's or torch's, and a list may be a tuple, range, array or other iterable.

    Args:
        settings: the keys that follow, and any setting of the scenario, such as `horizon`.
        scenario: presets or `Scenario`s, or your own `Dynamics` as a class, an instance or
            `package.module:Class`. By default `paper-tables`.
        patients: the size of the training log. By default 800.
        behavior: the policy that makes the log, as `collect` names it, or your own policy or its
            class. By default `match:0.5`, or for doses `source`.
        feedback: what agents are told of the rewards: `total`, the default, or `stage`.
        logged_propensities: False withholds the propensities from agents and estimators.
        limit: a bound on the expected sum of one measure, such as `{"drugs": 2}`. A list of bounds
            gives a cell for each, and adds each bound to the name of the grid's `problem`.
        floor: the policy that has 0 in `floor_score`: `behavior` for the log's own, or any
            behaviour or reference by its name, such as `least-cost`. By default `random`.
        scored_on: the settings in which the test patients differ from the log's, such as
            `{"group": "children"}`. Each policy is then scored on both kinds.
        dataset: standard datasets, in place of a scenario, size and behaviour. The instance and the
            log are then the same at every seed, tuning seeds too.
        agents: names, labels or `package.module:Class`. In Python they may also be classes,
            instances or `{label: agent}`. By default `sal` and `swl`.
        options: by label, an agent's or estimator's options. Among them, `agent` says which agent a
            label stands for.
        control: in a grid, the `ability` that its problem tests, and two entrants, `with` it and
            `without` it. `check_suite` tests that the second does worse.
        controls: whether to run the grids' controls. By default they are run, except on a
            leaderboard, which has them stored.
        rivals: the built-in agents that a leaderboard ranks. By default, all that take its kind of
            action. Those that are made to keep a limit are then left out unless a cell has one.
        variants: by label, built-in agents with other options that a leaderboard also ranks, in
            the form of `options`.
        grid: a list of tables of the keys above. Each is added to those outside it, and the study
            has the cells of them all.
        seeds: how many seeds to run. By default 10.
        first_seed: the first of them. By default 0; seeds from 500 are for tuning.
        eval_patients: the number of test patients. By default 10,000.
        curve_patients: the number of test patients for each checkpoint. By default 2,000; 0 scores
            none.
        device: `auto`, the default, `cpu`, `cuda` or `mps`.
        compile: whether test patients are rolled out by compiled kernels.
        estimators: off-policy estimators, which value each agent's policy from a second log.
            `k-ipwe:M` allows M mismatches, and `dr:estimated` ignores logged propensities.
        ladder: whether to rank the estimators on ten policies, with no agents.
        ladder_rungs: how those are made. With `matched`, their noise says nothing of their value.
            The default is `fixed`, as in `ope-1`.
        frozen_policies: the name of some learned policies that come with the package, to take the
            last places of a matched ladder.
        leaderboard: a name such as `core-3`. The agents are then ranked, among its stored runs.
        ranked_by: the criterion of a ranking. By default it is `safe_score` if a cell has a limit,
            `floor_score` if one has a floor, and else `score`; on a ladder, `absolute_error`.
        online_steps: an online agent's budget of steps. By default there is none, but on a
            leaderboard it is 102,400. A run over it fails, so set an agent's `steps` to fit.
        problems: keeps the study to the cells with these names, tags or scenarios.
        name: the title of the report, and the command's default folder.
        description: a sentence for the report.
        paper: published figures to show beside ours, as the built-in suites have them.
    """

    def __init__(self, **settings: Any) -> None:
        self._check(Settings.read(settings))

    @classmethod
    def _of(cls, settings: Settings) -> "Study":
        study = cls.__new__(cls)
        study._check(settings)
        return study

    def _check(self, settings: Settings) -> None:
        """Build each cell's problem and each entrant once, so that no run fails for a slip."""
        self._settings = settings
        self._estimators = {
            label: self._estimator(label, given) for label, given in settings.estimators.items()
        }
        self.settings = {key: getattr(settings, key) for key in STUDY_KEYS if key != "grid"}
        self.settings["estimators"] = list(self._estimators)
        if settings.leaderboard:
            self.settings["online_steps"] = settings.online_steps or ONLINE_STEPS
        self._grids = Grids(settings)
        self._criterion = criterion_of(self.settings | {"cells": self.cells})
        self._entrants: dict[str, Entrant] = {}  # the agents, or on a ladder the estimators
        self._controls = {  # by their `problem_of`
            problem: Control.of(
                given, settings, self._is_reference, self._grids.problems[problem].covariates
            )
            for problem, given in self._grids.controls.items()
        }
        self._runs: dict[tuple[str, str], tuple[Cell, Entrant]] = {}  # by cell's text and label
        for grid, cells in zip(settings.grids, self._grids.cells, strict=True):
            self._add(cells, self._entrants_of(grid["agents"]))
        labels = {one.sweep or label for label, one in self._entrants.items()}
        for name in set(settings.rivals) - AGENTS.keys():
            raise unknown("agent", name, AGENTS)
        for label in settings.options.keys() - labels - self._estimators.keys():
            raise StagewiseError(f"There are options for {label!r}, which is not among agents.")
        # By label: the agent's name and options.
        self.agents = {label: one.describe() for label, one in self._entrants.items()}
        if len(self._runs) * settings.seeds > _MOST_RUNS:
            raise StagewiseError("A study is limited to a million runs.")

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a TOML file.

        Args:
            path: the study's file.
        """
        return cls(**read_toml(path))

    @classmethod
    def suite(cls, name: str) -> "Study":
        """One of the built-in `suites()`.

        Args:
            name: its name. Without a version, as in `core`, it means the newest.
        """
        return cls(**suite_settings(name))

    def replace(self, **changes: Any) -> "Study":
        """A copy with some keys changed, in every grid.

        Args:
            changes: keys of `Study`, by name.
        """
        return Study._of(self._settings.overridden(changes))

    @property
    def seeds(self) -> range:
        """The seeds that are run."""
        first = self._settings.first_seed
        return range(first, first + self._settings.seeds)

    @property
    def cells(self) -> list[dict[str, Any]]:
        """The settings that are compared."""
        return list({canonical(cell): cell for own in self._grids.cells for cell in own}.values())

    def tasks(self) -> list[RunPlan]:
        """Every run. Those that share a log are adjacent, and early seeds finish first."""
        settings, names, sent = self._settings, self._problem_names, self._grids.sent
        valuing = self._valuing_estimators
        estimators = {label: _packed(label, one) for label, one in valuing.items()}
        packed: dict[int, dict[str, Any]] = {}  # by the entrant's identity
        codes: dict[tuple[Any, ...], str] = {}  # by that and the cell's own code
        plans = []
        for (_, label), (cell, entrant) in self._runs.items():
            own = own_names(cell)
            if id(entrant) not in packed:
                packed[id(entrant)] = _packed(label, entrant)
            if (id(entrant), *own) not in codes:
                things = [entrant.code, *(sent.get(name, name) for name in own)]
                things += [] if label in CONTROLS else [one.code for one in valuing.values()]
                codes[id(entrant), *own] = fingerprint.of_own(things)
            to_send = {name: sent[name] for name in own if name in sent}
            plan = RunPlan(
                cell=cell,
                label=label,
                agent=entrant.name,
                options=entrant.options,
                seed=0,
                eval_patients=settings.eval_patients,
                device=settings.device,
                estimators={} if label in CONTROLS else estimators,
                payload=packed[id(entrant)]["payload"],
                code=codes[id(entrant), *own],
                reference=not settings.ladder and self._is_reference(entrant.name),
                ranked=bool(settings.leaderboard),
                online_steps=self.settings["online_steps"],
                curve_patients=0 if label in CONTROLS else settings.curve_patients,
                ladder=settings.ladder,
                compile=settings.compile,
                problem=names[problem_of(cell)],
                cell_payload=shipping.pack("The cell", to_send) if to_send else "",
                log=entrant.log,
                hide=entrant.hide,
            )
            plans.append(plan)
        return [plan._replace(seed=seed) for seed in self.seeds for plan in plans]

    @property
    def _problem_names(self) -> dict[str, str]:
        """By its `problem_of`, each problem's name."""
        given = {key: brief.problem for key, brief in self._grids.briefs.items()}
        return problem_names(self.cells, given)

    @property
    def _valuing_estimators(self) -> dict[str, Entrant]:
        """Those that value the agents' policies. A ladder's estimators are its entrants instead."""
        return {} if self._settings.ladder else self._estimators

    def _with_built_in(self) -> "Study":
        """A copy that also runs whatever a leaderboard stores: agents, references and controls."""
        settings = self._settings
        if not settings.leaderboard:
            raise StagewiseError("--run-built-in is for a leaderboard, such as --suite core.")
        if settings.ladder:
            ours = {name: name for name in METHODS if name != "k-ipwe"}  # by default it is ipw
            return self.replace(estimators=ours | settings.estimators, controls=True)
        able = set(filter(is_installed, settings.rivals or self._usual_rivals()))
        able |= {label for label, own in settings.variants.items() if own.get("agent") in able}
        names = [*sorted(able), "behavior", *sorted(self._reachable())]
        return self.replace(agents={name: name for name in names} | settings.agents, controls=True)

    def _usual_rivals(self) -> set[str]:
        able: set[str] = set()
        for problem in self._grids.problems.values():
            able.update(agents_with(doses=True) if problem.has_doses else agents_with(arms=True))
        if not any(map(has_limit, self.cells)):  # they would only repeat other agents' runs
            able -= set(agents_with(keeps_limits=True))
        return able

    def _reachable(self) -> set[str]:
        return {brief.reachable for brief in self._grids.briefs.values()} - {""}

    def _entrants_of(self, agents: dict[str, Any]) -> dict[str, Entrant]:
        """By label, whatever is run on a grid that has these agents."""
        if self._settings.ladder and agents:
            raise StagewiseError(
                "This study ranks estimators on fixed policies, so it takes no agents. Name "
                "estimators instead, with --estimators."
            )
        found = dict(self._estimators) if self._settings.ladder else {}
        for label, agent in agents.items():
            found |= self._agent(label, agent)
        for label in found.keys() & CONTROLS:
            raise StagewiseError(f"The label {label!r} is kept for a problem's control.")
        # A leaderboard's stored runs, or the controls, may be all that a study is to show.
        if not (found or self._settings.leaderboard or self._settings.controls):
            raise StagewiseError(f"{self._criterion.entrant}s is an empty list.")
        return found

    def _add(self, cells: list[Cell], entrants: dict[str, Entrant]) -> None:
        self._entrants |= entrants
        for cell in cells:
            # The reachable references of other problems, which this one does not have.
            absent = self._reachable() - set(self._grids.problems[problem_of(cell)].references)
            for label, entrant in entrants.items():
                own = cell | {"feedback": "online"} if entrant.online else cell
                if label not in absent:
                    self._runs.setdefault((canonical(own), label), (own, entrant))
            if self._settings.runs_controls and problem_of(cell) in self._controls:
                self._add_controls(cell)

    def _add_controls(self, cell: Cell) -> None:
        """With them goes any reachable reference, which the blind one is measured against."""
        entrants = dict(self._controls[problem_of(cell)].entrants)
        if name := self._grids.briefs.get(problem_of(cell), Brief()).reachable:
            entrants[name] = self._entrants.setdefault(name, Entrant(name, {}))
        for label, entrant in entrants.items():
            self._runs[canonical(cell), label] = (cell, entrant)

    @functools.cached_property
    def _references(self) -> set[str]:
        """The names of the reference policies that every problem has, or one of this study's."""
        own = {name for problem in self._grids.problems.values() for name in problem.references}
        return REFERENCES.keys() | (own - AGENTS.keys())

    def _is_reference(self, name: object) -> bool:
        return isinstance(name, str) and name in {*self._references, *PROBLEM_REFERENCES, BLIND}

    def _agent(self, label: str, agent: Any) -> dict[str, Entrant]:
        """By label, each of an agent's settings."""
        options = self._settings.options_of(label, agent)
        agent = options.pop("agent", agent)
        if self._is_reference(agent):
            if options or label != agent:
                raise StagewiseError(f"The reference {agent} takes no options and no other label.")
            return {label: Entrant(agent, {})}
        if label in self._references:
            raise StagewiseError(f"The label {label!r} is kept for the reference policy.")
        ranked = bool(self._settings.leaderboard)
        return checked_agent(label, agent, options, label in PROBLEM_REFERENCES, ranked)

    def _estimator(self, label: str, estimator: Any) -> Entrant:
        options = dict(self._settings.options.get(label, {}))
        estimator = options.pop("estimator", estimator)
        ranked = bool(self._settings.leaderboard) and self._settings.ladder
        return checked_estimator(label, estimator, options, ranked)


def _packed(label: str, entrant: Entrant) -> dict[str, Any]:
    payload = "" if entrant.sent is None else shipping.pack(label, entrant.sent)
    return {"name": entrant.name, "options": entrant.options, "payload": payload}
