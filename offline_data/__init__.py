"""Logged data: collecting it, reading it from tables, storing it and exporting it."""

from stagewise.offline_data.behaviors import (
    Confounded,
    DoseNoise,
    EpsilonGreedy,
    Softmax,
    make_behavior,
)
from stagewise.offline_data.collection import collect
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.fitting.problem import fit_problem
from stagewise.offline_data.grid import regular_grid
from stagewise.offline_data.nuisance.censoring import censoring_weights
from stagewise.offline_data.standard import standard_dataset, standard_datasets
from stagewise.offline_data.tables.cohort import Cohort
from stagewise.offline_data.tables.preparation import Preparation, read_cohort, read_table

__all__ = [
    "Cohort",
    "Confounded",
    "Dataset",
    "DoseNoise",
    "EpsilonGreedy",
    "Preparation",
    "Softmax",
    "censoring_weights",
    "collect",
    "fit_problem",
    "make_behavior",
    "read_cohort",
    "read_table",
    "regular_grid",
    "standard_dataset",
    "standard_datasets",
]
