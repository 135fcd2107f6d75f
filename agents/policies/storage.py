"""The policy file: safetensors, with a JSON header and a checksum in its metadata."""

import hashlib
import json
from typing import Any

import safetensors.torch
from torch import Tensor

from stagewise.core.errors import FormatError
from stagewise.core.files import PathLike, atomic_path, existing_file, read_header

# 2 adds kinds and the treatments that a log supported, 3 dosing policies, and 4 those with a
# filter, a transformer, attention or an LSTM beside the features.
FORMAT_VERSION = 4


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()


def write(
    path: PathLike, contents: dict[str, Any], tensors: dict[str, Tensor], version: int
) -> None:
    """Write JSON `contents` and `tensors` atomically, as the oldest `version` that holds them."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    header = json.dumps({"kind": "policy", "format_version": version} | contents)
    metadata = {"stagewise": header, "sha256": _checksum(header, tensors)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The contents and tensors of a file that is whole and not from a newer version."""
    try:
        with safetensors.safe_open(existing_file(path), framework="pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            contents = read_header(metadata.get("stagewise"), path, "policy", FORMAT_VERSION)
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise FormatError(f"{path} is truncated, damaged or not a policy ({error}).") from error
    if metadata.get("sha256") != _checksum(metadata["stagewise"], tensors):
        raise FormatError(f"{path} is damaged: its checksum does not match its contents.")
    return contents, tensors
