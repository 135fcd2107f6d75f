"""A grid's key `control`: two entrants that differ only in the ability that its problem tests."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.options import check
from stagewise.evaluation.benchmark.plan.entrants import Entrant, checked_agent, checked_estimator
from stagewise.evaluation.benchmark.plan.logs import LOGS
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.benchmark.records.plans import BLIND, WITH, WITHOUT
from stagewise.evaluation.benchmark.records.study import Settings, Table

_KEYS = ("ability", "with", "without")


class Control(NamedTuple):
    """What a problem tests, and by label the three entrants that show whether it does."""

    ability: str
    entrants: dict[str, Entrant]

    @classmethod
    def of(
        cls,
        given: Any,
        settings: Settings,
        is_reference: Callable[[Any], bool],
        covariates: Sequence[str],
    ) -> Self:
        """From the key's value, in a study with these settings, on a problem with `covariates`."""
        if not isinstance(given, dict) or set(given) != set(_KEYS):
            raise StagewiseError(
                "control must be a table with the keys ability, with and without, such as "
                "{ ability = 'weights for censoring', with = 'fqi', without = { agent = 'fqi', "
                f"log = 'censored as ended' }} }}, not {given!r}."
            )
        kind, entrants = "estimator" if settings.ladder else "agent", {}
        for label, key in ((WITH, "with"), (WITHOUT, "without")):
            options = dict(given[key]) if isinstance(given[key], dict) else {kind: given[key]}
            if kind not in options:
                raise StagewiseError(f"control.{key} must name its {kind}, with the key {kind}.")
            thing, log = options.pop(kind), check("log", options.pop("log", ""), str)
            if log and log not in LOGS:
                raise unknown("log of a control", log, LOGS)
            hide = () if settings.ladder else tuple(listed(options.pop("hide", [])))
            for name in (name for name in hide if name not in covariates):
                raise unknown("covariate", name, covariates)
            if is_reference(thing) and (options or log):
                raise StagewiseError(f"The reference {thing} takes no options and no log.")
            # A leaderboard's controls are stored, and may need an extra that is not installed here.
            if is_reference(thing) or (settings.leaderboard and isinstance(thing, str)):
                entrant = Entrant(thing, options)
            else:
                entrant = _checked(label, thing, options, settings.ladder)
            entrants[label] = entrant._replace(log=log, hide=hide)
        if entrants[WITH] == entrants[WITHOUT]:
            raise StagewiseError("control.with and control.without are the same.")
        return cls(check("ability", given["ability"], str), entrants | {BLIND: Entrant(BLIND, {})})

    def describe(self) -> Table:
        """For study.json."""
        pair = {"with": self.entrants[WITH], "without": self.entrants[WITHOUT]}
        return {"ability": self.ability} | {key: one.describe() for key, one in pair.items()}


def _checked(label: str, given: Any, options: Table, ladder: bool) -> Entrant:
    if ladder:
        return checked_estimator(label, given, options, ranked=False)
    found = checked_agent(label, given, options, reserved=False, ranked=False)
    if label not in found or found[label].online:
        raise StagewiseError("A control must be one setting of an agent that learns from a log.")
    return found[label]
