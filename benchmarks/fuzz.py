"""Alter our own files at random, and read them: python benchmarks/fuzz.py [--files 2000].

The originals are the fixtures of every released format. Each altered file must load or raise
`FormatError`, within 2 seconds and 1 GiB. Half are damaged byte by byte. The others stay well
formed, with valid checksums, but have a field, a tensor or a column changed.
"""

import argparse
import collections
import json
import random
import resource
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.torch
import torch

from stagewise.agents import load_policy
from stagewise.core import FormatError
from stagewise.core.utilities.tensor_files import _checksum
from stagewise.envs import Twin
from stagewise.evaluation import load_results
from stagewise.offline_data import Dataset

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
SECONDS, BYTES = 2, 2**30
ODD = [None, True, -1, 0, 1, 3, 9_999, 10**6, 10**9, 10**30, 0.5, 1e308, float("nan"), "", "x"]
ODD += ["\x1b[2J", "no_such_module:Thing", [], [[]], [None], ["a", "a"], [10**9], {}, {"a": {}}]


def altered_bytes(raw: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(raw))
    noise = rng.randbytes(rng.choice([1, 1, 4, 50]))
    return rng.choice(
        [raw[:at], raw[:at] + noise + raw[at:], raw[:at] + noise + raw[at + len(noise) :]]
    )


def altered_json(value: Any, rng: random.Random) -> Any:
    """With one field, at any depth, replaced or removed."""
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
        return rng.choice(ODD)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = altered_json(value[key], rng)
    return value


def alter_tensors(path: Path, rng: random.Random) -> None:
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()["stagewise"]
    tensors = safetensors.torch.load(path.read_bytes())
    if rng.random() < 0.6:
        header = json.dumps(altered_json(json.loads(header), rng))
    else:
        old = tensors.pop(name := rng.choice(sorted(tensors)))
        kinds = [old.flatten()[1:], old[None], old * 0 - 7, old.long() + 10**9, old.half()]
        if new := rng.choice([[], [torch.zeros(10**9, 0)], *([kind] for kind in kinds)]):
            tensors[name] = new[0].contiguous()
    metadata = {"stagewise": header, "sha256": _checksum(header, tensors)}
    path.write_bytes(safetensors.torch.save(tensors, metadata))


def alter_dataset(path: Path, rng: random.Random) -> None:
    table = pq.read_table(path)
    header, columns = table.schema.metadata[b"stagewise"], table.to_pydict()
    name = rng.choice(table.column_names[: rng.choice([4, None])])
    if (kind := rng.randrange(5)) < 2:
        header = json.dumps(altered_json(json.loads(header), rng))
    elif kind == 2:
        del columns[name]
    elif kind == 3:
        columns[name] = [rng.choice([None, -1, 0, 10**12, 0.5, "x", [1]])] * len(table)
    elif not isinstance(columns[name][0], str | bool):
        columns[name][rng.randrange(len(table))] = rng.choice([None, -1, 0, 2, 10**9, float("inf")])
    pq.write_table(pa.table(columns).replace_schema_metadata({"stagewise": header}), path)


def alter_text(path: Path, rng: random.Random) -> None:
    path.write_text(json.dumps(altered_json(json.loads(path.read_text()), rng)))


class Result(NamedTuple):
    kind: str
    number: int
    outcome: str  # `loaded`, `FormatError`, or any other error
    seconds: float


KINDS: dict[str, tuple[str, Callable[[Path, random.Random], None], Callable[[Path], Any]]] = {
    "dataset": ("*/*.parquet", alter_dataset, Dataset.load),
    "policy": ("*/*.policy", alter_tensors, load_policy),
    "twin": ("*/*.twin", alter_tensors, Twin.load),
    "result folder": ("*/*/study.json", alter_text, load_results),
}


def fuzz(numbers: range) -> Iterator[Result]:
    """Each number is one altered file, always the same."""
    for number in numbers:
        rng, kind = random.Random(number), list(KINDS)[number % len(KINDS)]
        pattern, alter, read = KINDS[kind]
        original = rng.choice(sorted(FIXTURES.glob(pattern)))
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            target = file = Path(folder, "altered")
            if read is load_results:
                shutil.copytree(original.parent, target)
                groups = [sorted(target.glob(part)) for part in ("*.json", "runs/*.json")]
                file = rng.choice(rng.choice([files for files in groups if files]))
            else:
                shutil.copy(original, target)
            if number // len(KINDS) % 2:
                alter(file, rng)
            else:
                file.write_bytes(altered_bytes(file.read_bytes(), rng))
            start, outcome = time.perf_counter(), "loaded"
            try:
                read(target)
            except Exception as error:
                outcome = "FormatError" if isinstance(error, FormatError) else repr(error)
            yield Result(kind, number, outcome, time.perf_counter() - start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first file's seed")
    chosen = parser.parse_args()
    list(fuzz(range(8)))  # so that no file pays for an import
    results = list(fuzz(range(chosen.first, chosen.first + chosen.files)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    for (kind, outcome), count in sorted(
        collections.Counter((r.kind, r.outcome) for r in results).items()
    ):
        print(f"{count:5} {kind}: {outcome}")
    slowest = max(results, key=lambda result: result.seconds)
    print(f"The slowest, number {slowest.number}, took {slowest.seconds:.2f} s.")
    print(f"The whole process peaked at {peak / 2**30:.2f} GiB.")
    sound = all(result.outcome in ("loaded", "FormatError") for result in results)
    sys.exit(not (sound and slowest.seconds < SECONDS and peak < BYTES))
