"""A grid's key `control`: two entrants that differ only in the ability that its problem tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.utilities.options import check
from stagewise.evaluation.benchmark.plan.entrants import Entrant
from stagewise.evaluation.benchmark.plan.labels import Labels
from stagewise.evaluation.benchmark.plan.lineups import Lineup
from stagewise.evaluation.benchmark.plan.logs import LOGS
from stagewise.evaluation.benchmark.plan.plain import listed
from stagewise.evaluation.benchmark.records.header import Pair
from stagewise.evaluation.benchmark.records.names import BLIND, WITH, WITHOUT

_SIDES = {WITH: "with", WITHOUT: "without"}


class Control(NamedTuple):
    """What a problem tests, and by label the three entrants that show whether it does."""

    ability: str
    entrants: dict[str, Entrant]

    @classmethod
    def of(cls, given: Any, lineup: Lineup, labels: Labels, covariates: Sequence[str]) -> Self:
        """From the key's value. `covariates` are those that an entrant can have hidden."""
        if not isinstance(given, dict) or set(given) != {"ability", *_SIDES.values()}:
            raise StagewiseError(
                "control must be a table with the keys ability, with and without, such as "
                "{ ability = 'weights for censoring', with = 'fqi', without = { agent = 'fqi', "
                f"log = 'censored as ended' }} }}, not {given!r}."
            )
        kind, entrants = labels.kind, {}
        for label, side in _SIDES.items():
            options = dict(given[side]) if isinstance(given[side], dict) else {kind: given[side]}
            if kind not in options:
                raise StagewiseError(f"control.{side} must name its {kind}, with the key {kind}.")
            thing, log = options.pop(kind), check("log", options.pop("log", ""), str)
            if log and log not in LOGS:
                raise unknown("log of a control", log, LOGS)
            hide = tuple(listed(options.pop("hide", []))) if kind == "agent" else ()
            for name in (name for name in hide if name not in covariates):
                raise unknown("covariate", name, covariates)
            # Stored controls are not built, since they may need an extra that is not installed.
            if labels.leaderboard and isinstance(thing, str) and not lineup.settings.runs_controls:
                entrant = Entrant(thing, options)
            else:
                entrant = _only(label, lineup.checked(label, thing, options, labels))
            if entrant.reference and log:
                raise StagewiseError(f"The reference {thing} takes no options and no log.")
            entrants[label] = entrant._replace(log=log, hide=hide)
        if entrants[WITH] == entrants[WITHOUT]:
            raise StagewiseError("control.with and control.without are the same.")
        return cls(check("ability", given["ability"], str), entrants | {BLIND: Entrant(BLIND, {})})

    def pair(self) -> Pair:
        """For study.json."""
        sides = {side: self.entrants[label].entry() for label, side in _SIDES.items()}
        return Pair.read({"ability": self.ability} | sides)


def _only(label: str, settings: dict[str, Entrant]) -> Entrant:
    if label not in settings or settings[label].online or settings[label].fine_tunes:
        raise StagewiseError(
            "A control must be one setting of an agent that learns only from a log."
        )
    return settings[label]
