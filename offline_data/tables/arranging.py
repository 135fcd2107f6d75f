"""A table's treatments and covariates by patient and stage, for training and new patients alike."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.parsing.values import Floats
from stagewise.offline_data.tables import propensities, treatments
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.columns import Columns
from stagewise.offline_data.tables.covariates import Covariates, describe
from stagewise.offline_data.tables.design import NO_DECISION, Codes, Flags
from stagewise.offline_data.tables.layout import Layout
from stagewise.offline_data.tables.visits import Visits


class Trained(NamedTuple):
    """What a policy expects of new patients' tables."""

    horizon: int
    labels: list[str]
    timed: list[str]  # the measurements' columns
    reading: dict[str, Any]  # `Cohort.reading`; empty for a policy of version 0.1


class Arranged(NamedTuple):
    """Patients who have no outcome yet."""

    cohort: Cohort
    covariates: Covariates
    reached: Flags  # [n, T] the visits that happened


def arrange(
    visits: Visits, layout: Layout, columns: Columns, trained: Trained | None = None
) -> Arranged:
    """Patients to learn from or, given `trained`, new ones who may be part-way through."""
    return _Reader(visits, layout, columns, trained).arranged()


class _Reader:
    def __init__(
        self, visits: Visits, layout: Layout, columns: Columns, trained: Trained | None
    ) -> None:
        self.visits, self.layout, self.columns, self.trained = visits, layout, columns, trained
        self.table, self.parser = visits.table, visits.parser
        self.roles, self.cautions = dict.fromkeys(self.table.columns, "not used"), list[str]()

    def arranged(self) -> Arranged:
        layout, visits, trained = self.layout, self.visits, self.trained
        parts = {"patient id": layout.id, "stage": layout.stage, "cluster": layout.cluster}
        for role, name in (parts | {"sampling weight": layout.weights}).items():
            describe(self.roles, [self.table.find(name)] if name else [], role)
        covariates = Covariates(
            visits, layout, self.columns, self.roles, self.cautions, bool(trained)
        )
        found = treatments.read_labels(
            visits, self.columns.treatment, layout, trained.labels if trained else None
        )
        if trained:
            covariates.move(trained.reading.get("known_from", {}))
            covariates.lag(trained.reading.get("lagged", []))
        else:
            covariates.settle_timing(found[0], _lengths(self._reached(found[0], covariates)))
        lengths = _lengths(reached := self._reached(found[0], covariates))
        mask = np.arange(reached.shape[1]) < lengths[:, None]
        if trained:
            given = self._for_new_patients(trained, *found, reached, mask, covariates)
        else:
            given = treatments.complete(
                visits,
                self.columns.treatment,
                layout,
                found,
                reached,
                covariates.variables,
                self.cautions,
            )
            covariates.settle_response(given.stages, len(given.labels) - 1)
            covariates.report(mask & reached)
        self._describe_treatments(given.actions, given.labels)
        variables = covariates.variables
        used = dataclasses.replace(
            layout,
            covariates=layout.covariates if layout.stages else list(variables),
            categorical=[name for name, own in variables.items() if own.levels is not None],
        )
        later = [
            c for own in self.columns.covariates.values() for c in own[1:]
        ] + covariates.later_columns()
        reading: dict[str, Any] = {
            "schedule": visits.schedule,
            "design": given.stages,
            "known_from": covariates.known_from,
            "lagged": covariates.lagged,
        }
        reading["optional"] = [name for name in (*self.columns.treatment, *later) if name]
        cohort = Cohort(
            used,
            visits.ids,
            lengths,
            given.actions,
            given.labels,
            np.full(len(lengths), np.nan),
            variables,
            self._propensities(given, mask),
            self._stage_names(mask.shape),
            None,
            None,
            self.roles,
            self.table.notes,
            self.cautions,
            given.allowed,
            reading,
            None if (reached == mask).all() else reached,
        )
        return Arranged(cohort, covariates, reached)

    def _reached(self, actions: Codes, covariates: Covariates) -> Flags:
        """`[n, T]` the visits that happened. In a wide table, those with any cell filled."""
        if self.visits.long:
            return self.visits.position >= 0
        filled = (~np.isnan(variable.values) for variable in covariates.variables.values())
        reached = np.any([actions >= 0, *filled], axis=0)
        if staged := [
            name for name, own in self.columns.covariates.items() if own[0] and any(own[1:])
        ]:
            # Baseline columns do not show that the first visit happened, if its own are all blank.
            own_cells = (
                covariates.variables[n].values[:, 0] for n in staged if n in covariates.variables
            )
            reached[:, 0] = np.any([actions[:, 0] >= 0, *(~np.isnan(c) for c in own_cells)], axis=0)
        reached[:, 0] |= ~reached.any(axis=1)
        if self.trained:  # a stage with no measurements of its own is due once the last is done
            bare = ~np.array([*map(covariates.is_measured_for, range(reached.shape[1]))])
            named = np.array([column is not None for column in self.columns.treatment])
            reached[:, 1:] |= (actions[:, :-1] >= 0) & (named & bare)[1:]
        return reached

    def _for_new_patients(
        self,
        trained: Trained,
        actions: Codes,
        labels: list[str],
        reached: Flags,
        mask: Flags,
        covariates: Covariates,
    ) -> treatments.Treatments:
        """The latest treatment may be open, and earlier visits may have been missed."""
        columns, stages = self.columns.treatment, np.arange(mask.shape[1])
        message = f"there are more stages than the policy's horizon of {trained.horizon}"
        self.visits.reject(reached & (stages >= trained.horizon), columns, message)
        missed, blank = (
            mask & ~reached,
            np.pad(mask[:, 1:], ((0, 0), (0, 1))) & reached & (actions < 0),
        )
        if labels[-1] == NO_DECISION:
            actions = np.where(blank, len(labels) - 1, actions)
        else:
            self.visits.reject(blank, columns, "the treatment {} is missing")
        found = trained.reading.get("design", [])
        masks = treatments.masks_of(found, actions, labels, covariates.variables, missed)
        if labels[-1] == NO_DECISION:
            actions = np.where(missed, len(labels) - 1, actions)
        return treatments.Treatments(actions, labels, treatments.masks_within(masks, mask), found)

    def _describe_treatments(self, actions: Codes, labels: list[str]) -> None:
        columns = self.columns.treatment
        for stage, name in enumerate(columns):
            given = np.unique(actions if self.visits.long else actions[:, stage])
            shown = labels if len(labels) == 2 else [labels[arm] for arm in given if arm >= 0]
            role = f"treatment, {' or '.join(shown)}"
            describe(self.roles, [name if t == stage else None for t in range(len(columns))], role)

    def _propensities(self, given: treatments.Treatments, mask: Flags) -> Floats | None:
        if not self.columns.propensity:
            return None
        idle = (given.actions == len(given.labels) - 1) & (given.labels[-1] == NO_DECISION)
        if given.allowed is not None:
            idle |= given.allowed.sum(axis=2) == 1
        found = (self.columns.propensity, given.actions, given.labels, mask & ~idle)
        chances, said = propensities.read(self.visits, *found, self.layout.propensity_of)
        for columns in self.columns.propensity:
            describe(self.roles, columns, f"propensity: {said}")
        self.table.notes.append(f"The propensity was read as {said}.")
        return chances

    def _stage_names(self, shape: tuple[int, ...]) -> Any:
        if not self.layout.stage:
            return np.broadcast_to(np.arange(1, shape[1] + 1).astype(str), shape)
        codes, names = self.parser.labels(self.table.find(self.layout.stage), exact=True)
        return np.array(names, dtype=object)[codes][self.visits.position]


def _lengths(reached: Flags) -> Codes:
    return (reached * (np.arange(reached.shape[1]) + 1)).max(axis=1)
