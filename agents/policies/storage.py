"""The policy file: safetensors, with a JSON header and a checksum in its metadata."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import safetensors.torch
from pydantic import Field
from torch import Tensor

from stagewise.agents.policies.critic import Units
from stagewise.core.errors import FormatError
from stagewise.core.tensor_trees import check_trees
from stagewise.core.utilities.files import PathLike, atomic_path, read_header
from stagewise.core.utilities.records import Horizon, Record

FORMAT_VERSION = 6  # docs/formats.md says what each version added
_LARGEST = 10**6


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


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()


def write(path: PathLike, contents: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write JSON `contents` and `tensors` atomically."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = json.dumps({"kind": "policy", "format_version": FORMAT_VERSION} | contents)
    metadata = {"stagewise": header, "sha256": _checksum(header, tensors)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The contents and tensors of a file that is whole and not from a newer version."""
    with safetensors.safe_open(path, framework="pt") as file:
        metadata, names = file.metadata() or {}, file.keys()
        contents = read_header(metadata.get("stagewise"), path, "policy", FORMAT_VERSION)
        tensors = {name: file.get_tensor(name).clone() for name in names}
    if metadata.get("sha256") != _checksum(metadata["stagewise"], tensors):
        raise FormatError(f"{path} is damaged: its checksum does not match its contents.")
    _Contents.read(contents)
    shapes = [list(tensor.shape) for tensor in tensors.values() if not tensor.numel()]
    if any(abs(size) > _LARGEST for size in _whole_numbers([contents["config"], shapes])):
        raise ValueError(f"it claims a size of over {_LARGEST:,}")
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
