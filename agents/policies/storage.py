"""The policy file: what its header must hold, and its earlier formats."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field
from torch import Tensor

from stagewise.agents.policies.critic import Units
from stagewise.core.tensor_trees import check_trees
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.records import Horizon, Record
from stagewise.core.utilities.tensor_files import check_claimed, read_tensors, write_tensors

FORMAT_VERSION = 6  # CHANGELOG.md says what each version added


class _Info(Record):
    stage_weights: list[float] = []
    data: dict[str, Any] = {}


class _Config(Record):
    """What every kind of policy has in its configuration."""

    horizon: Horizon
    labels: list[str]
    covariate_names: list[str]
    sees_rewards: bool = False
    measure: str | None = None
    critic: Units | None = None
    info: _Info


class _Contents(Record):
    kind: str = Field(alias="class")
    config: _Config
    preparation: dict[str, Any] = {}


def write(path: PathLike, contents: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write JSON `contents` and `tensors` atomically."""
    write_tensors(path, "policy", FORMAT_VERSION, contents, tensors)


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The contents and tensors of a sound file, in today's format."""
    contents, tensors = read_tensors(path, "policy", FORMAT_VERSION)
    _Contents.read(contents)
    check_claimed(_whole_numbers(contents["config"]))
    check_trees(tensors)
    return _upgraded(contents), tensors


def _upgraded(contents: dict[str, Any]) -> dict[str, Any]:
    """Before format 6, `caps` held none of its budget back, and fell back on its last proposal."""
    if contents["format_version"] < 6 and contents["class"].endswith("switching"):
        contents["config"] |= {"held_back": 0.0, "falls_back_on_last": True}
    return contents


def _whole_numbers(value: Any) -> Iterator[int]:
    """Those of a configuration, any of which may size something. Its `info` is only a record."""
    if isinstance(value, dict):
        value = [inner for name, inner in value.items() if name != "info"]
    if isinstance(value, list):
        for inner in value:
            yield from _whole_numbers(inner)
    elif isinstance(value, int):
        yield value
