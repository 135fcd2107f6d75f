"""Logged data: collecting it, reading it from tables, storing it and exporting it."""

from stagewise.offline_data.behaviors import Confounded, EpsilonGreedy, Softmax, make_behavior
from stagewise.offline_data.collection import collect
from stagewise.offline_data.dataset import Dataset
from stagewise.offline_data.standard import standard_dataset, standard_datasets

__all__ = [
    "Confounded",
    "Dataset",
    "EpsilonGreedy",
    "Softmax",
    "collect",
    "make_behavior",
    "standard_dataset",
    "standard_datasets",
]
