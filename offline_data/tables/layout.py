"""Which column of a table is what."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.files import PathLike, read_toml
from stagewise.core.options import Count, Options, Positive, check, check_names

NEVER = "never"  # in `known_from`
# Options that only say how the training table is read and judged. A policy does not store them.
_FOR_ANALYSIS = (
    *("event", "censored", "uncensored", "until", "risk", "per_stage", "maximize"),
    *("cluster", "weights", "known_from"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout(Options):
    """How to read a table. These are the keywords of `read_table` and the keys of a layout file."""

    id: str | None = None  # optional in a wide table
    stage: str | None = None  # numbers or dates; without it, the table is wide
    treatment: str | None = None  # in a wide table, the columns' common stem
    outcome: str | None = None
    covariates: Sequence[str] | None = None  # by default, all other usable columns
    categorical: Sequence[str] = ()  # covariates whose numbers are codes
    propensity: str | Sequence[str] | None = None  # a column of known chances, or one for each arm
    propensity_of: str | None = None  # "received" or a label; by default the data tell which
    arms: Sequence[str] | None = None  # the treatments' labels; by default those that are found
    blank_is_no_decision: bool = False  # also where no column tells who had none
    success: str | None = None  # the outcome's label that counts as 1, if it is no Yes or No
    # Whether `stage` names visits of one schedule, or is a time that only orders each patient's.
    visits: Literal["auto", "schedule", "order"] = "auto"
    # A wide table's columns, stage by stage: {"treatment": column, "covariates": [columns]}.
    # `covariates` above then names the baseline columns.
    stages: Sequence[dict[str, Any]] = ()
    minimize: bool = False  # a smaller outcome is better
    horizon: Count | None = None  # keep only the patients with exactly this many stages
    time: str | None = None  # when visits and measurements happened; by default `stage`
    bandwidth: Positive | None = None  # of the smoothing kernel, in days or the time's own unit
    missing: Sequence[str] = ()  # further spellings of a missing value, "-999" or "smoke=9"
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None  # such as "%d/%m/%Y"
    encoding: str | None = None
    sheet: str | None = None  # an Excel sheet, or an object in an R file
    # The status of a time, or a flag in each period: a column, or "column=value,value".
    event: str | None = None
    censored: str | None = None  # the same, for who was lost to follow-up
    uncensored: bool = False  # the outcome is no censored time, although it looks like one
    until: Positive | None = None  # the time or period up to which events count
    risk: bool = False  # give the risk by then, and not the restricted mean time
    per_stage: bool = False  # the outcome is recorded at each stage, and adds up
    maximize: bool = False  # a larger outcome, or a higher risk, is better
    cluster: str | None = None  # a column of clinics or other groups of patients
    weights: str | None = None  # a column of sampling weights
    # By covariate, the stage from 1 before whose treatment it was first known, or "never".
    # With a question mark, as in "2?", an analysis checks whether that timing matters.
    known_from: Mapping[str, int | str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("covariates", "categorical", "missing", "arms"):
            if (values := getattr(self, name)) is not None:
                listed = values if isinstance(values, list | tuple) else [values]
                object.__setattr__(self, name, [str(value) for value in listed])
        if not self.treatment and not self.stages:
            raise StagewiseError(
                "Name the treatment column, or give a layout file with [[stages]]."
            )
        if self.stage and (self.stages or not self.id):
            raise StagewiseError(
                "A long table, with a stage column, needs an id and no [[stages]]."
            )
        self._check_outcome()
        if not isinstance(self.known_from, Mapping):
            raise StagewiseError("known_from must be a table from covariates to stages.")
        for name, first in self.known_from.items():
            if not re.fullmatch(rf"({NEVER}|[1-9]\d*)\??", str(first)):
                raise StagewiseError(f'known_from takes stages from 1, or "{NEVER}": see {name!r}.')
        for stage in self.stages:
            if not isinstance(stage, dict) or "treatment" not in stage:
                raise StagewiseError("Each [[stages]] entry needs a treatment column.")
            for key in stage.keys() - {"treatment", "covariates", "propensity"}:
                raise unknown("key of [[stages]]", key, ["treatment", "covariates", "propensity"])
            check("a stage's treatment", stage["treatment"], str)

    def _check_outcome(self) -> None:
        followed = self.event or (self.censored and not self.per_stage)
        clashes = {
            "minimize and maximize cannot both be set": self.minimize and self.maximize,
            "until and risk need an event": (self.until or self.risk) and not followed,
            "uncensored, per_stage and success cannot go with an event": followed
            and (self.uncensored or self.per_stage or self.success),
        }
        for message, found in clashes.items():
            if found:
                raise StagewiseError(f"The options {message}.")

    def stored(self) -> dict[str, Any]:
        """What reading new patients takes, as JSON values."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in _FOR_ANALYSIS}

    @classmethod
    def of(cls, file: PathLike | None, **options: Any) -> "Layout":
        """The layout in a TOML file, if any, overridden by `options`."""
        options = (read_toml(file) if file else {}) | options
        check_names("table option", options, cls)
        return cls(**options)

    @property
    def key(self) -> str:
        """A name that the header row must hold."""
        return self.treatment or self.stages[0]["treatment"]
