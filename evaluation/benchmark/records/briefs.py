"""What a grid says of its problem, beside the settings: its name, its question and its tags."""

from collections.abc import Iterable
from typing import Any, Self

from stagewise.core.errors import unknown
from stagewise.core.utilities.records import Record


class Brief(Record):
    """The keys of a grid that describe a problem and change none of its runs.

    Attributes:
        problem: in a grid, the name of its problem in reports.
        question: in a grid, what its problem asks of an agent.
        tags: in a grid, the groups that its problem belongs to. A leaderboard has a score for each.
        harm: in a grid, the measure that counts harm to patients, such as `death`.
        reachable: in a grid whose oracle sees what is hidden, a reference policy that does not.
    """

    problem: str = ""
    question: str = ""
    tags: list[str] = []
    harm: str = ""
    reachable: str = ""

    def at_limit(self, limit: Any) -> Self:
        """For one of a grid's several limits. The grid's name becomes a tag of them all."""
        if not self.problem:
            return self
        bounds = map(str, limit.values()) if isinstance(limit, dict) else ["unlimited"]
        name = "-".join([self.problem, *bounds])
        return self.replace(problem=name, tags=[self.problem, *self.tags])


def chosen_problems(wanted: Iterable[str], names: list[str], briefs: Iterable[Brief]) -> list[str]:
    """Those of the problems `names` that are `wanted` by their name or a tag, in that order."""
    groups: dict[str, list[str]] = {}
    for brief in briefs:
        for tag in brief.tags if brief.problem in names else ():
            groups.setdefault(tag, []).append(brief.problem)
    groups |= {name: [name] for name in names}
    chosen = []
    for name in wanted:
        if name not in groups:
            raise unknown("problem", name, [*names, *(tag for tag in groups if tag not in names)])
        chosen += groups[name]
    return list(dict.fromkeys(chosen))
