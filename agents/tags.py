"""What a built-in agent declares about itself. Studies, tests and the manual read it."""

import dataclasses
from typing import Any, Literal, Self


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tags:
    """An agent's class has these as `_tags`. A subclass states what differs, through `but`.

    Attributes:
        arms: whether it can choose among arms, by `_fit`.
        doses: whether it can give continuous doses, by `_fit_doses`.
        online: whether it learns in an environment, and not from a log.
        fine_tunes: whether it learns from a log, and then goes on in an environment.
        deep: whether it is a deep RL baseline, which has the options `steps` and `batch_size`.
        finite: whether it needs a problem with few enough states to tabulate.
        reads_outcomes: whether its policy depends on the rewards. That of cloning does not.
        keeps_limits: whether it is made for a limit on harm. Without one, it repeats another agent.
        origin: whose method it is: a `baseline`, that of the `paper`, or this `project`'s.
        library: the optional library that it cannot do without, from the `rl` extra.
        imports: slow modules that a fit loads. A study loads them before it starts the clock.
    """

    arms: bool = True
    doses: bool = False
    online: bool = False
    fine_tunes: bool = False
    deep: bool = False
    finite: bool = False
    reads_outcomes: bool = True
    keeps_limits: bool = False
    origin: Literal["baseline", "paper", "project"] = "baseline"
    library: str = ""
    imports: tuple[str, ...] = ()

    def but(self, **changes: Any) -> Self:
        """A copy with some tags changed."""
        return dataclasses.replace(self, **changes)
