"""The base of the pydantic models that our files hold."""

from typing import Annotated, Any, Self

import pydantic

from stagewise.core.sizes import LARGEST
from stagewise.core.utilities.options import explained

Whole = Annotated[int, pydantic.Field(ge=0, lt=2**63)]
Horizon = Annotated[int, pydantic.Field(ge=1, le=LARGEST["horizon"])]


class Record(pydantic.BaseModel):
    """Fields that never change, and are never converted from another type."""

    model_config = pydantic.ConfigDict(frozen=True, strict=True, defer_build=True)

    @classmethod
    def read(cls, fields: Any) -> Self:
        """From JSON values, with an error in plain words."""
        try:
            return cls.model_validate(fields)
        except pydantic.ValidationError as error:
            raise explained(error) from None

    def stated(self) -> dict[str, Any]:
        """The fields that were given, as JSON values."""
        return self.model_dump(exclude_unset=True, by_alias=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, which are taken as they are."""
        return self.model_copy(update=changes)
