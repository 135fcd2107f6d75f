"""Tensors in a safetensors file, with a JSON header and a checksum in its metadata."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import safetensors.torch
from torch import Tensor

from stagewise.core.errors import FormatError
from stagewise.core.utilities.files import PathLike, atomic_path, read_header

_LARGEST = 10**6


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()


def write_tensors(
    path: PathLike, kind: str, version: int, contents: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    """Write JSON `contents` and `tensors` atomically."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = json.dumps({"kind": kind, "format_version": version} | contents)
    metadata = {"stagewise": header, "sha256": _checksum(header, tensors)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read_tensors(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The contents and tensors of a file that is whole and not from a newer version."""
    with safetensors.safe_open(path, framework="pt") as file:
        metadata, names = file.metadata() or {}, file.keys()
        contents = read_header(metadata.get("stagewise"), path, kind, newest)
        tensors = {name: file.get_tensor(name).clone() for name in names}
    if metadata.get("sha256") != _checksum(metadata["stagewise"], tensors):
        raise FormatError(f"{path} is damaged: its checksum does not match its contents.")
    # A file's length bounds every tensor but an empty one.
    check_claimed(size for one in tensors.values() if not one.numel() for size in one.shape)
    return contents, tensors


def check_claimed(sizes: Iterable[int]) -> None:
    """Refuse a file's sizes before anything is allocated by them."""
    if any(abs(size) > _LARGEST for size in sizes):
        raise ValueError(f"it claims a size of over {_LARGEST:,}")
