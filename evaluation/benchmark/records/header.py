"""A result folder's study.json."""

import pydantic

from stagewise.core.utilities.records import Record, Whole
from stagewise.evaluation.benchmark.records.briefs import Brief
from stagewise.evaluation.benchmark.records.cell import Cell, Table
from stagewise.evaluation.benchmark.records.run import Kind

FORMAT_VERSION = 9  # CHANGELOG.md says what each version added


class Entry(Record):
    """What a label stands for."""

    agent: str  # a built-in agent or estimator, or `module:Class`
    options: Table = {}
    by_problem: dict[str, Table] = {}  # its options on the problems where they are others
    log: str = ""  # how a control's log differs from the agents'
    hide: list[str] = []  # the covariates that a control is not shown
    sweep: str = ""  # the label of the agent that it is a setting of
    submitted: bool = False
    sent: bool = False  # whether it was given as an object, which its name cannot make again

    @property
    def meaning(self) -> Table:
        """All that decides its runs."""
        return self.model_dump(exclude={"sweep", "sent"}, exclude_defaults=True)


class Pair(Record):
    """A problem's controls."""

    ability: str
    with_it: Entry = pydantic.Field(alias="with")
    without_it: Entry = pydantic.Field(alias="without")

    @property
    def meaning(self) -> Table:
        """All that decides their runs."""
        return {"with": self.with_it.meaning, "without": self.without_it.meaning}


class Header(Record):
    """The study that a folder holds. Most fields are keys of `Study`."""

    name: str
    description: str = ""
    leaderboard: str = ""  # its name
    ranked_by: str = ""
    ladder: bool = False
    seeds: list[Whole] = pydantic.Field(min_length=1)  # of every study that wrote to it
    standard_seeds: list[Whole] = []  # its leaderboard's
    trials: Whole = 1  # the largest budget of any study or submitted run
    eval_patients: Whole
    curve_patients: Whole = 0
    online_steps: Whole | None = None
    new_patients: Whole | None = None
    compile: bool = False
    device: str
    paper: list[dict[str, Table]] = []
    problems: list[str] = []  # what it was narrowed to
    cells: list[Cell]
    briefs: dict[str, Brief] = {}  # by `Cell.problem`
    sent: list[str] = []  # the scenarios and behaviours that cannot be imported by their names
    agents: dict[str, Entry] = {}  # by label; on a ladder, the estimators
    estimator_settings: dict[str, Entry] = {}  # those that value the agents' policies
    control_settings: dict[str, Pair] = {}  # by the problem's name
    versions: list[dict[str, str]]  # of every installation that wrote to it
    departures: list[str] = []  # how its settings differ from its leaderboard's
    uses_stored: bool = True  # whether its leaderboard's stored runs are its rivals
    notes: list[str] = []  # why they are not
    closed: str = ""  # why it takes no more runs

    @property
    def kind(self) -> Kind:
        """What it ranks."""
        return "estimator" if self.ladder else "agent"
