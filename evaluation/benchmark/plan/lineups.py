"""Who takes part in a study: agents that learn, or estimators that value a ladder of policies.

All that differs between the two kinds of study, up to their plans, is here.
"""

import abc
from collections.abc import Collection
from typing import Any

from stagewise.agents.registry import AGENTS, agents_with, is_installed
from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.policy import fitted_to
from stagewise.envs import Simulator
from stagewise.evaluation.benchmark.plan.entrants import Entrant, checked_agent, checked_estimator
from stagewise.evaluation.benchmark.plan.frozen_policies import frozen_policies
from stagewise.evaluation.benchmark.plan.grids import Grids
from stagewise.evaluation.benchmark.plan.labels import Labels
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.names import BLIND, CONTROLS, PROBLEM_REFERENCES
from stagewise.evaluation.benchmark.records.plans import AgentPlan, EstimatorPlan, RunPlan
from stagewise.evaluation.benchmark.records.study import Grid, Settings
from stagewise.evaluation.estimators.estimate import METHODS


class Lineup(abc.ABC):
    """A study's entrants. `valuing` are the estimators that value the policies of its agents."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.valuing = settings, dict[str, Entrant]()

    @abc.abstractmethod
    def checked_cell(self, cell: Cell, stated: Collection[str], simulator: Simulator) -> Cell:
        """The cell as this kind of study runs it. Its grid has `stated` some of its keys."""

    @abc.abstractmethod
    def given(self, grid: Grid) -> Table:
        """By label, the names, classes or instances that are to run on a grid."""

    @abc.abstractmethod
    def checked(self, label: str, given: Any, options: Table, labels: Labels) -> dict[str, Entrant]:
        """By label, each setting of one of those."""

    @abc.abstractmethod
    def plan(self, entrant: Entrant, **fields: Any) -> RunPlan:
        """From the fields that every plan has."""

    @abc.abstractmethod
    def rivals(self, grids: Grids) -> list[str]:
        """The built-in entrants and the references that a leaderboard stores."""

    def entrants(self, grid: Grid, labels: Labels) -> dict[str, Entrant]:
        """By label, whatever is run on a grid."""
        found: dict[str, Entrant] = {}
        for label, given in self.given(grid).items():
            options = grid.options_of(label, given)
            settings = self.checked(label, options.pop(labels.kind, given), options, labels)
            for own, entrant in settings.items():
                if entrant.sweep and label in AGENTS:  # its settings must be that agent's
                    labels._replace(leaderboard=None).check(label, entrant.name)
                labels.check(own, entrant.name, entrant.changes)
                if found.setdefault(own, entrant) is not entrant:
                    raise StagewiseError(f"Two {labels.kind}s are called {own}. Rename one.")
        return found


class Agents(Lineup):
    """Agents learn from a log or in the environment, and their policies are rolled out."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        for name in set(settings.rivals) - AGENTS.keys():
            raise unknown("agent", name, AGENTS)
        if any(grid.get("options", {}).keys() & settings.estimators for grid in settings.grid):
            raise StagewiseError("An estimator's options hold for the whole study, not for a grid.")
        labels = Labels("estimator", references=(), leaderboard=None)
        estimators = Grid({}, agents={}, options=settings.options, variants={})
        self.valuing = Estimators(settings).entrants(estimators, labels)

    def checked_cell(self, cell: Cell, stated: Collection[str], simulator: Simulator) -> Cell:
        if cell.ladder_rungs == "matched" or cell.frozen_policies:
            key = "frozen_policies" if cell.frozen_policies else "ladder_rungs"
            raise StagewiseError(f"{key} is for a study of estimators, which has ladder = true.")
        return cell

    def given(self, grid: Grid) -> Table:
        return grid.agents

    def checked(self, label: str, given: Any, options: Table, labels: Labels) -> dict[str, Entrant]:
        if not (isinstance(given, str) and given in {*labels.references, *PROBLEM_REFERENCES}):
            return checked_agent(label, given, options)
        if options or label not in (given, *CONTROLS):
            raise StagewiseError(f"The reference {given} takes no options and no other label.")
        return {label: Entrant(given, {}, reference=True)}

    def plan(self, entrant: Entrant, **fields: Any) -> RunPlan:
        settings, is_control = self.settings, fields["label"] in CONTROLS
        estimators = {label: one.recipe(label) for label, one in self.valuing.items()}
        # A leaderboard has the log's own policy stored, and a study may run it by name.
        has_behavior = settings.leaderboard or "behavior" in settings.agents
        return AgentPlan(
            **fields,
            entrant=entrant.recipe(fields["label"]),
            reference=entrant.reference or entrant.name == BLIND,
            ranked=bool(settings.leaderboard),
            online_steps=settings.online_steps,
            curve_patients=0 if is_control else settings.curve_patients,
            estimators={} if is_control else estimators,
            hide=list(entrant.hide),
            scores_behavior=not (has_behavior or is_control or entrant.reference),
        )

    def rivals(self, grids: Grids) -> list[str]:
        able = set(self.settings.rivals)
        for problem in () if able else grids.problems.values():
            able.update(agents_with(doses=True) if problem.has_doses else agents_with(arms=True))
        if not (self.settings.rivals or any(cell.limit for cell in grids.all_cells)):
            able -= set(agents_with(keeps_limits=True))  # they would only repeat others' runs
        return [*sorted(filter(is_installed, able)), "behavior", *sorted(grids.reachable)]


class Estimators(Lineup):
    """Estimators value ten fixed policies from a log."""

    def checked_cell(self, cell: Cell, stated: Collection[str], simulator: Simulator) -> Cell:
        if cell.floor_policy:
            raise StagewiseError("A ladder's errors are measured from random treatment: no floor.")
        if "ladder_rungs" not in stated:
            cell = cell.replace(ladder_rungs="matched")
        if cell.frozen_policies and cell.ladder_rungs != "matched":
            raise StagewiseError("frozen_policies needs ladder_rungs = 'matched'.")
        for policy in frozen_policies(cell.frozen_policies):
            fitted_to(policy, simulator, CPU)
        return cell

    def given(self, grid: Grid) -> Table:
        if grid.agents:
            raise StagewiseError(
                "This study ranks estimators on fixed policies, so it takes no agents. Name "
                "estimators instead, with --estimators."
            )
        return self.settings.estimators

    def checked(self, label: str, given: Any, options: Table, labels: Labels) -> dict[str, Entrant]:
        return {label: checked_estimator(label, given, options)}

    def plan(self, entrant: Entrant, **fields: Any) -> RunPlan:
        return EstimatorPlan(**fields, entrant=entrant.recipe(fields["label"]))

    def rivals(self, grids: Grids) -> list[str]:
        return self.settings.rivals or [name for name in METHODS if name != "k-ipwe"]  # it is ipw


LINEUPS: dict[str, type[Lineup]] = {"agent": Agents, "estimator": Estimators}
