"""The dataset file: Parquet in long form, with a JSON header in its metadata."""

import base64
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import safetensors.torch
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.doses import Doses
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.files import PathLike, atomic_path, existing_file, read_header
from stagewise.core.utilities.naming import unused_name
from stagewise.core.utilities.records import Horizon, Record
from stagewise.offline_data.formats.arrays import Arrays, measure_key

FORMAT_VERSION = 6  # CHANGELOG.md says what each version added
_KEY = b"stagewise"
_BY_STAGE = {"actions": "action", "propensities": "propensity", "rewards": "reward"}
_COPIES = 3  # of the data, that reading holds at once
_RESERVED = ("patient", "id", "stage", "outcome", *_BY_STAGE.values())


class _Preparation(Record):
    config: dict[str, Any]
    tensors: str


class _Header(Record):
    horizon: Horizon
    labels: list[str]
    covariate_names: list[str]
    metadata: dict[str, Any]
    columns: list[str] = []  # those that only some logs have
    measures: list[str] = []
    final_columns: list[str] = []
    position_column: str = ""
    compact_stage: bool = False
    doses: dict[str, Any] | None = None
    limit: dict[str, Any] | None = None
    preparation: _Preparation | None = None


def _mask_columns(arms: int) -> list[str]:
    return [f"allowed_{arm}" for arm in range(arms)]


def _dose_columns(count: int) -> list[str]:
    return ["action"] if count == 1 else [f"action_{number}" for number in range(count)]


def _final_columns(names: Sequence[str], taken: Iterable[str]) -> list[str]:
    return _covariate_columns([f"final_{name}" for name in names], taken)


def _covariate_columns(names: Sequence[str], further: Iterable[str]) -> list[str]:
    taken = [*_RESERVED, *further]
    for name in names:
        taken.append(unused_name(name, taken))
    return taken[-len(names) :]


def _further_columns(data: Arrays) -> dict[str, Tensor]:
    """The `[n, T]` cells of the columns that only some logs have."""
    found: dict[str, Tensor] = {}
    if data.doses:
        found |= dict(zip(_dose_columns(data.doses.count), data.actions.unbind(dim=2), strict=True))
        found |= {} if data.propensities is None else {"density": data.propensities}
    if data.allowed is not None:
        found |= dict(zip(_mask_columns(data.arms), data.allowed.unbind(dim=2), strict=True))
    if data.censored is not None:
        found["censored"] = data.cut
    if data.truncated is not None:
        found["truncated"] = data.last & data.truncated[:, None]
    if data.durations is not None:
        found["duration"] = data.durations
    return found | {measure_key(name): values for name, values in data.measures.items()}


def to_table(data: Arrays) -> Any:
    """An Arrow table without the padding. Patients count from 0 and stages from 1."""
    import pyarrow as pa

    mask = data.mask.numpy()
    patient, stage = mask.nonzero()
    columns = {"patient": patient}
    if data.ids is not None:
        columns["id"] = pa.array(data.ids).take(patient)
    columns["stage"] = stage + 1
    for attribute, column in _BY_STAGE.items():
        if (values := getattr(data, attribute)) is not None and (
            column == "reward" or not data.doses
        ):
            columns[column] = values.numpy()[mask]
    columns["outcome"] = data.outcome.numpy()[patient]
    further = _further_columns(data)
    columns |= {name: cells.numpy()[mask] for name, cells in further.items()}
    for index, column in enumerate(_covariate_columns(data.covariate_names, further)):
        columns[column] = data.covariates.numpy()[:, :, index][mask]
    return pa.table(columns)


def save(data: Arrays, preparation: Any, path: PathLike) -> None:
    """Write `data` atomically."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    header = {"kind": "dataset", "format_version": FORMAT_VERSION, "horizon": data.horizon}
    header |= data.describe()
    header |= {"columns": list(_further_columns(data)), "measures": list(data.measures)}
    if preparation is not None:
        packed = base64.b64encode(safetensors.torch.save(preparation.tensors)).decode()
        header["preparation"] = {"config": preparation.config, "tensors": packed}
    table = to_table(data)
    if data.final_covariates is not None:
        header["final_columns"] = names = _final_columns(data.covariate_names, table.column_names)
        is_last = data.last[data.mask].numpy()
        for name, values in zip(names, data.final_covariates.T, strict=True):
            cells = values.repeat_interleave(data.lengths).numpy()
            table = table.append_column(name, pa.array(cells, mask=~is_last))
    if data.positions is not None:
        header["position_column"] = name = unused_name("position", table.column_names)
        table = table.append_column(name, [data.positions.repeat_interleave(data.lengths).numpy()])
    table = table.replace_schema_metadata({_KEY: json.dumps(header)})
    with atomic_path(path) as scratch:
        pq.write_table(table, scratch, write_page_checksum=True)


def is_dataset(path: PathLike) -> bool:
    """Whether `path` is a Parquet file with our header."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return _KEY in (pq.read_schema(existing_file(path)).metadata or {})
    except (pa.ArrowException, OSError):
        return False


def load(path: PathLike) -> dict[str, Any]:
    """The `Dataset` arguments stored in a file. A preparation comes as its own arguments."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        text = (file.schema_arrow.metadata or {}).get(_KEY)
        header = _upgraded(read_header(text, path, "dataset", FORMAT_VERSION))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_sizes(covariates=len(header.covariate_names), arms=len(header.labels))
        require_memory(_COPIES * 8 * rows * columns, "Its table")
        return _arguments(file.read(), header)


def _upgraded(stored: dict[str, Any]) -> _Header:
    """Format 2 always has the allowed treatments, and does not list their columns."""
    header = _Header.read(stored)
    if stored["format_version"] == 2:
        return header.replace(columns=_mask_columns(len(header.labels)))
    return header


def _arguments(table: Any, header: _Header) -> dict[str, Any]:
    patient, stage = table["patient"].to_numpy(), table["stage"].to_numpy() - 1
    if not (len(patient) and patient.min() >= 0 and patient.max() < len(patient)):
        raise ValueError("its patients are not numbered from 0")
    lengths = np.bincount(patient)
    inside = (stage >= 0) & (stage < np.minimum(lengths[patient], header.horizon))
    if not inside.all() or len(np.unique(patient * header.horizon + stage)) < len(stage):
        raise ValueError("some patient's stages are not 1, 2, ... within the horizon")
    require_memory(_COPIES * 8 * len(lengths) * header.horizon * table.num_columns, "The log")

    def by_stage(column: str) -> Any:
        values = table[column].to_numpy()
        cells = np.zeros((len(lengths), header.horizon), values.dtype)
        cells[patient, stage] = values
        return cells

    arguments = header.model_dump(include={"labels", "covariate_names", "compact_stage", "limit"})
    arguments["metadata"] = header.metadata
    arguments |= {name: by_stage(c) for name, c in _BY_STAGE.items() if c in table.column_names}
    masks, further = _mask_columns(len(header.labels)), header.columns
    if header.doses:
        arguments["doses"] = doses = Doses(**header.doses)
        arguments["actions"] = np.stack(list(map(by_stage, _dose_columns(doses.count))), axis=2)
        arguments["propensities"] = by_stage("density") if "density" in further else None
    if masks[0] in further:
        arguments["allowed"] = np.stack([by_stage(column) for column in masks], axis=2)
    arguments |= {k: by_stage(k).any(axis=1) for k in ("censored", "truncated") if k in further}
    if header.position_column:
        arguments["positions"] = by_stage(header.position_column)[:, 0]
    if "duration" in further:
        arguments["durations"] = by_stage("duration")
    arguments["measures"] = {name: by_stage(measure_key(name)) for name in header.measures}
    columns = _covariate_columns(header.covariate_names, further)
    arguments["covariates"] = np.stack([by_stage(column) for column in columns], axis=2)
    if names := header.final_columns:
        lasts = (np.arange(len(lengths)), lengths - 1)
        arguments["final_covariates"] = np.stack([by_stage(name)[lasts] for name in names], axis=1)
    if "id" in table.column_names:
        arguments["ids"] = table["id"].take(np.unique(patient, return_index=True)[1]).to_pylist()
    if stored := header.preparation:
        tensors = safetensors.torch.load(base64.b64decode(stored.tensors))
        arguments["preparation"] = (stored.config, tensors)
    return arguments | {"outcome": by_stage("outcome")[:, 0], "lengths": lengths}
