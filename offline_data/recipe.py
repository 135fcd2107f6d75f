"""What a dataset keeps of the raw table that it was prepared from."""

import dataclasses
from typing import Any, ClassVar

from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class StoredPreparation:
    """The stored part of a `Preparation`, which makes datasets, so they cannot import it."""

    config: dict[str, Any]
    tensors: dict[str, Tensor]

    _working: ClassVar[Any] = None

    def __init_subclass__(cls) -> None:
        StoredPreparation._working = StoredPreparation._working or cls

    @staticmethod
    def restore(config: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
        """The `Preparation` with these contents."""
        return StoredPreparation._working(config, tensors)
