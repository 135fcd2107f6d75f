"""Opening a Minari dataset, and what it says of the problem that it came from."""

import contextlib
import json
from typing import Any

from pydantic import Field

from stagewise.core.costs import as_table
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.files import reading
from stagewise.core.utilities.records import Horizon, Record
from stagewise.envs.adapters.arguments import foreign_code, make_simulator
from stagewise.envs.simulator import under_time_limit
from stagewise.offline_data.formats.minari_export import ID, load_library

_NOT_SCENARIO = ("scenario", "instance_seed", "feedback", "observation", "render_mode", "compile")


class _Metadata(Record):
    observation_space: str
    action_space: str
    total_episodes: int = Field(ge=0, lt=10**7)


class _Header(Record):
    horizon: Horizon = 1
    labels: list[str] = []
    covariate_names: list[str] = []
    ids: list[str] | None = None
    metadata: dict[str, Any] = {}


def opened(source: Any) -> Any:
    """A Minari dataset, from itself or its id."""
    if not isinstance(source, str):
        return source
    minari = load_library()
    if not ID.fullmatch(source) or not minari.storage.get_dataset_path(source).exists():
        raise StagewiseError(f"There is no local Minari dataset {source!r}.")
    folder = minari.storage.get_dataset_path(source) / "data"
    with reading(source, "Minari dataset"):
        stored = json.loads((folder / "metadata.json").read_bytes())
        # Without its spaces, Minari would learn them by running the code that the file names.
        _Metadata.read(stored)
        return minari.load_dataset(source)


def origin_of(source: Any, seen: set[str]) -> dict[str, Any]:
    """From our header, the combined datasets' or the environment. `seen` are the ids so far."""
    stored = source.storage.metadata
    if "stagewise" in stored:
        _Header.read(header := json.loads(stored["stagewise"]))
        return header
    parts = []
    for name in stored.get("combined_datasets", ()):
        if name not in seen:
            seen.add(name)
            with contextlib.suppress(StagewiseError):  # a part may have been deleted since
                parts.append(origin_of(opened(name), seen))
    known = _from_spec(source.env_spec)
    for key in ("labels", "covariate_names", "horizon", "feedback", "doses", "limit"):
        values = [part.get(key) for part in parts]
        if values and values[0] is not None and values.count(values[0]) == len(values):
            known[key] = values[0]
    return known


def longest_episode(source: Any) -> int:
    """Among all that are stored, whichever of them `source` keeps."""
    storage = source.storage
    episodes = storage.get_episode_metadata(range(storage.total_episodes))
    return max(int(episode["total_steps"]) for episode in episodes)


def _from_spec(spec: Any) -> dict[str, Any]:
    if spec is None or spec.namespace != "stagewise":
        return {}
    known, scenario = {"feedback": spec.kwargs.get("feedback")}, spec.kwargs.get("scenario")
    if foreign_code(spec.kwargs):
        return known  # a file must not choose code to run
    changes = {key: value for key, value in spec.kwargs.items() if key not in _NOT_SCENARIO}
    with contextlib.suppress(StagewiseError):
        found = make_simulator(
            scenario or "paper-tables", spec.kwargs.get("instance_seed", 0), changes
        )
        wrappers = [wrapper.name for wrapper in spec.additional_wrappers]
        known |= {name: getattr(found, name) for name in ("labels", "covariate_names", "horizon")}
        whole, steps = found.describe() | ({"wrappers": wrappers} if wrappers else {}), None
        if spec.max_episode_steps and spec.max_episode_steps < found.horizon:
            steps = spec.max_episode_steps
        known["metadata"] = under_time_limit(whole, steps)
        known["doses"] = found.doses and vars(found.doses)
        known["limit"] = found.limit and as_table(found.limit)
    return known
