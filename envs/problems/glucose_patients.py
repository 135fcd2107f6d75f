"""The pool of patients of `glucose`, drawn or read from a file, with their prescriptions."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.parsing.raw import fold
from stagewise.core.parsing.readers import read_raw
from stagewise.core.parsing.values import Parser, Spelling
from stagewise.core.seeding import instance_stream
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs.problems.glucose_body import STEP, Constants, Physiology

Group = Literal["all", "adolescents", "adults", "children"]
POOL = 300  # patients
# Each group, with the word that begins its patients' names in simglucose.
_GROUPS = {"adolescents": "adolescent", "adults": "adult", "children": "child"}
# In each of those groups, the mean and standard deviation of a constant's logarithm, over
# simglucose's ten patients.
_LOGARITHMS = {
    "BW": ((3.853, 0.158), (4.438, 0.197), (3.565, 0.188)),
    "EGPb": ((1.138, 0.157), (0.912, 0.130), (1.067, 0.193)),
    "Gb": ((4.968, 0.037), (4.960, 0.044), (4.934, 0.040)),
    "Ib": ((4.639, 0.124), (4.675, 0.161), (4.672, 0.078)),
    "kabs": ((-2.056, 1.237), (-2.010, 1.053), (-1.930, 0.834)),
    "kmax": ((-3.419, 0.445), (-3.295, 0.317), (-3.227, 0.548)),
    "kmin": ((-4.647, 0.389), (-5.037, 0.538), (-4.586, 0.383)),
    "b": ((-0.282, 0.182), (-0.252, 0.149), (-0.285, 0.170)),
    "d": ((-1.735, 0.293), (-1.785, 0.381), (-2.001, 0.305)),
    "Vg": ((0.609, 0.092), (0.611, 0.077), (0.620, 0.065)),
    "Vi": ((-2.999, 0.209), (-2.978, 0.264), (-2.907, 0.233)),
    "Vmx": ((-2.920, 0.252), (-3.083, 0.601), (-2.374, 0.316)),
    "Km0": ((5.442, 0.098), (5.463, 0.099), (5.428, 0.106)),
    "k2": ((-2.153, 0.488), (-2.122, 0.413), (-2.317, 0.406)),
    "k1": ((-2.750, 0.355), (-2.812, 0.299), (-2.731, 0.258)),
    "p2u": ((-3.424, 0.383), (-3.435, 0.342), (-2.993, 0.304)),
    "m1": ((-1.769, 0.397), (-1.665, 0.341), (-1.523, 0.276)),
    "m2": ((-1.174, 0.200), (-1.320, 0.286), (-1.633, 0.356)),
    "ki": ((-4.572, 0.586), (-4.896, 0.537), (-4.835, 0.427)),
    "kp2": ((-5.036, 0.742), (-5.553, 0.401), (-5.525, 0.619)),
    "kp3": ((-4.494, 0.598), (-4.776, 0.492), (-4.576, 0.431)),
    "kd": ((-4.111, 0.087), (-4.147, 0.119), (-4.119, 0.109)),
    "ksc": ((-2.496, 0.291), (-2.385, 0.279), (-2.439, 0.230)),
    "ka1": ((-5.634, 0.345), (-5.721, 0.258), (-5.541, 0.315)),
    "ka2": ((-4.106, 0.318), (-4.183, 0.307), (-4.001, 0.331)),
}
_CLIPPED_AT = 2  # standard deviations
# The test of a carbohydrate ratio: the grams of a meal, the minutes over which its bolus is given,
# the minutes for which glucose is watched, and how far it may fall below its level at rest.
_MEAL, _BOLUS, _WATCHED, _FALL = 60, 30, 480, 25
_RATIOS, _HALVINGS = (0.5, 200.0), 9  # where the least ratio is looked for, and how finely
_PRESCRIBING_ERROR = 0.25  # the standard deviation of a prescribed ratio's logarithm
_CORRECTION = 1.7  # the correction factor over the carbohydrate ratio


class Pool(NamedTuple):
    """The patients from whom each episode draws one."""

    physiology: Physiology
    carb_ratio: Tensor  # the grams of carbohydrate that a unit of insulin is meant to cover
    correction: Tensor  # the mg/dL by which a unit is meant to lower glucose


@functools.lru_cache(maxsize=32)
def drawn_pool(group: Group, seed: int) -> Pool:
    """New patients. Those of `all` are a third from each group."""
    names = list(_GROUPS) if group == "all" else [group]
    parts = [_draw(name, POOL // len(names), seed) for name in names]
    return _pool(np.concatenate(parts), None, seed)


def _draw(group: str, count: int, seed: int) -> Array:
    """`[count, constants]` of plausible patients. Nine draws in ten are, so twice as many do."""
    position = list(_GROUPS).index(group)
    mean, spread = np.array([_LOGARITHMS[name][position] for name in Constants._fields]).T
    normals = instance_stream(seed, "constants", group).normal(size=(2 * count, len(mean)))
    table = np.exp(mean + spread * normals.clip(-_CLIPPED_AT, _CLIPPED_AT))
    c = Constants(*table.T)
    has_rest = (c.k1 * c.Gb * c.Vg > 1.5 * (c.EGPb - 1)) & (c.EGPb > 1.1)
    digests = (c.d < c.b) & (c.b < 0.98) & (c.kmin < c.kmax)
    return table[has_rest & digests][:count]


def read_pool(path: str, group: Group, seed: int) -> Pool:
    """A table's patients. Without the columns `CR` and `CF`, prescriptions are worked out."""
    table = read_raw(path, key="BW")
    prescribed = ["CR", "CF"] if table.matches("CR") or table.matches("CF") else []
    needed = [*Constants._fields, *prescribed, *(["Name"] if group != "all" else [])]
    if lacking := [name for name in needed if not table.matches(name)]:
        raise StagewiseError(f"{path} lacks simglucose's columns {', '.join(lacking)}.")
    known = {*map(table.find, needed), *table.matches("Name")}
    if unused := [name for name in table.columns if name not in known]:
        drawn = "" if prescribed else " Without CR and CF, the prescriptions are worked out."
        said = f"The model has no use for these columns of {path}: {', '.join(unused)}.{drawn}"
        warnings.warn(said, stacklevel=2)
    if group != "all":
        names = table.columns[table.find("Name")]
        table = table.take(
            np.array([fold(name).startswith(_GROUPS[group]) for name in names], bool)
        )
    if not len(table.rows):
        named = "" if group == "all" else f" whose Name begins with {_GROUPS[group]!r}"
        raise StagewiseError(f"{path} has no patient{named}.")
    parser = Parser(table, Spelling())
    constants = _positive(parser, Constants._fields)
    c = Constants(*constants.T)
    for row in np.flatnonzero((c.b >= 1) | (c.k1 * c.Gb * c.Vg <= c.EGPb - 1)).tolist():
        raise table.error("the model needs b < 1 and k1 Gb Vg > EGPb - 1.", row)
    return _pool(constants, _positive(parser, prescribed) if prescribed else None, seed)


def _positive(parser: Parser, names: Sequence[str]) -> Array:
    columns = {column: parser.numbers(column) for column in map(parser.table.find, names)}
    for column, values in columns.items():
        assert values is not None
        parser.reject(column, ~(values > 0), "must be a number above 0")
    return np.array(list(columns.values())).T


def _pool(constants: Array, prescriptions: Array | None, seed: int) -> Pool:
    """It is worked out in float64, so that every processor prescribes the same."""
    physiology = Physiology.of(Constants(*torch.tensor(constants).T))
    if prescriptions is None:
        errors = instance_stream(seed, "prescriptions").normal(size=len(constants))
        ratio = least_ratio(physiology) * torch.from_numpy(np.exp(_PRESCRIBING_ERROR * errors))
        pool = Pool(physiology, ratio, _CORRECTION * ratio)
    else:
        pool = Pool(physiology, *torch.tensor(prescriptions).T)
    return map_tensors(lambda part: part.float().contiguous(), pool)


def least_ratio(physiology: Physiology) -> Tensor:
    """`[n]` the fewest grams for each unit at which a test meal's bolus is safe, by bisection."""
    low, high = (torch.full_like(physiology.basal, math.log(end)) for end in _RATIOS)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        safe = _lowest_glucose(physiology, middle.exp()) > physiology.constants.Gb - _FALL
        low, high = low.where(safe, middle), middle.where(safe, high)
    return high.exp()


def _lowest_glucose(physiology: Physiology, ratio: Tensor) -> Tensor:
    body, lowest = physiology.at_rest(), physiology.constants.Gb
    for minute in range(0, _WATCHED, STEP):
        served = torch.full_like(ratio, _MEAL if minute == 0 else 0)
        bolus = _MEAL / _BOLUS / ratio if minute < _BOLUS else 0
        body = physiology.step(body, served, physiology.basal + bolus)
        lowest = lowest.minimum(physiology.glucose(body))
    return lowest
