"""The file of a twin. Its header is the outline of the model, with a name for each tensor."""

from typing import Any

from torch import Tensor

from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.records import Record
from stagewise.core.utilities.tensor_files import read_tensors, write_tensors
from stagewise.envs.twins.parts import Category, Course, Formula, Model, Number, Worth

SUFFIX = ".twin"
_KIND, _FORMAT_VERSION = "twin", 1
_PARTS = {part.__name__: part for part in (Category, Course, Formula, Model, Number, Worth)}


class Header(Record):
    """What a twin says of itself."""

    covariate_names: list[str]
    labels: list[str]
    info: dict[str, Any]


def is_twin_file(name: object) -> bool:
    """Whether the name of a scenario is the path of a twin."""
    return isinstance(name, str) and name.endswith(SUFFIX)


def write(path: PathLike, header: Header, model: Model) -> None:
    """Atomically."""
    tensors: dict[str, Tensor] = {}

    def outlined(part: Any) -> Any:
        if isinstance(part, Tensor):
            tensors[name := str(len(tensors))] = part
            return name
        inner = part and list(map(outlined, part))
        return {type(part).__name__: inner} if isinstance(part, tuple) else inner

    write_tensors(
        path, _KIND, _FORMAT_VERSION, header.stated() | {"model": outlined(model)}, tensors
    )


def read(path: PathLike) -> tuple[Header, Model]:
    """What `write` was given."""
    contents, tensors = read_tensors(path, _KIND, _FORMAT_VERSION)

    def filled(outline: Any) -> Any:
        if isinstance(outline, dict):
            ((kind, fields),) = outline.items()
            return _PARTS[kind](*map(filled, fields))
        return tensors[outline] if isinstance(outline, str) else outline and [*map(filled, outline)]

    return Header.read(contents), filled(contents["model"])
