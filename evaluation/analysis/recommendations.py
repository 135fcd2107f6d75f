"""A policy's recommendations as a table."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from stagewise.agents import FittedPolicy
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.notes import Topic, about
from stagewise.offline_data import Cohort, Dataset
from stagewise.offline_data.formats.parquet import is_dataset


def recommend_table(policy: FittedPolicy, source: Any, *, measurements: Any = None) -> Any:
    """A data frame of `id`, `stage`, `recommended` and `given`, in the treatments' own labels.

    In a raw table a patient's latest treatment may be missing, and `given` is then empty. A column
    `caution` marks advice that rests mostly on filled values.

    Args:
        policy: a fitted policy.
        source: a `Dataset` or its file or, if the policy was fitted on a raw table, another such
            table.
        measurements: that table's timed measurements, if the first had any.
    """
    if isinstance(source, str | Path) and (policy.preparation is None or is_dataset(source)):
        source = Dataset.load(source)
    if isinstance(source, Dataset):
        names = source.covariate_names
        if names != policy.covariate_names and sorted(names) == sorted(policy.covariate_names):
            raise StagewiseError(f"The covariates must be in the order {policy.covariate_names}.")
        return _table(policy, source, source.actions.numpy(), None)
    if policy.preparation is None:
        raise StagewiseError("This policy was not fitted on a raw table, so it needs a Dataset.")
    cohort = source if isinstance(source, Cohort) else policy.preparation.read(source, measurements)
    if cohort is not source:
        for note in about(cohort.notes, Topic.NO_OUTCOME, Topic.LEFT_OUT, Topic.UNSEEN_LEVEL):
            warnings.warn(str(note), stacklevel=2)
    table = _table(policy, policy.preparation.apply(cohort), cohort.actions, cohort.stage_names)
    cautions = np.full(cohort.actions.shape, "", dtype=object)
    cautions[:, 1:][cohort.actions[:, :-1] < 0] = "the previous treatment is not known"
    cautions[policy.preparation.filled_share(cohort) > 0.5] = "rests mostly on filled values"
    table = table.assign(caution=cautions[cohort.mask])
    if cohort.attended is not None:
        table = table[cohort.attended[cohort.mask]].reset_index(drop=True)
    if cohort is not source and (doubtful := int((table["caution"] != "").sum())):
        warnings.warn(
            f"{doubtful:,} of {len(table):,} recommendations rest on values that were filled in. "
            "See the column caution.",
            stacklevel=2,
        )
    return table


def _table(policy: FittedPolicy, data: Dataset, given: Any, stage_names: Any) -> Any:
    import pandas as pd

    mask, labels = data.mask.numpy(), np.array([*policy.labels, ""], dtype=object)
    patient, stage = mask.nonzero()
    columns = {
        "id": patient if data.ids is None else np.array(data.ids, dtype=object)[patient],
        "stage": stage + 1 if stage_names is None else stage_names[mask],
    }
    for name, cells in {
        "recommended": policy.recommend(data).numpy()[mask],
        "given": given[mask],
    }.items():
        if data.doses is None:
            columns[name] = labels[cells]
        else:  # a column for each dose
            keys = (
                [name] if data.doses.count == 1 else [f"{name} {dose}" for dose in data.doses.names]
            )
            columns |= dict(zip(keys, cells.T, strict=True))
    return pd.DataFrame(columns)
