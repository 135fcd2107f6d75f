"""Which column of a table is what."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.parsing.values import Spelling
from stagewise.core.utilities.files import PathLike, read_toml
from stagewise.core.utilities.options import Count, Options, Positive, check, check_names

NEVER, NEXT = "never", "next"  # in `known_from`
# Options that only say how the training table is read and judged. A policy does not store them.
_FOR_ANALYSIS = (
    *("event", "censored", "uncensored", "until", "risk", "per_stage", "maximize"),
    *("cluster", "weights", "known_from"),
    *("competing", "early_ends", "drop_untreated", "drop_undated"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout(Options):
    """How to read a table. These are the keywords of `read_table` and the keys of a layout file.

    Attributes:
        id: the column of patients' names. It is optional in a wide table.
        stage: the column of stages, as numbers or dates. Without it, the table is wide.
        treatment: the column of treatments or, in a wide table, the columns' common stem.
        outcome: the column of outcomes. With `per_stage` in a wide table, it is the columns' stem
            or their list, as in `y1,y2`. The flags of `event` may be named in the same ways.
        covariates: the columns of covariates. By default they are all other usable columns.
        categorical: the covariates whose numbers are codes.
        propensity: a column of known chances of treatment, or one for each arm.
        propensity_of: what one such column is the chance of: `received`, or a treatment's label. By
            default the data tell which.
        arms: the treatments' labels. By default they are those that are found.
        blank_is_no_decision: whether a blank treatment means no decision, even where no column
            tells who had none.
        success: the outcome's label that counts as 1, if it is not Yes or No.
        visits: whether `stage` names the visits of one `schedule`, or is a time that only gives
            each patient's `order`. With `auto`, the values decide.
        stages: a wide table's columns, stage by stage, as `{"treatment": column, "covariates":
            [columns]}`. `covariates` then names the baseline columns.
        minimize: whether a smaller outcome is better.
        horizon: keeps only the patients with exactly this many stages.
        time: the column of the times of visits and measurements. By default it is `stage`.
        bandwidth: the width of the kernel that smooths measurements, in days or the time's own
            unit.
        missing: further spellings of a missing value: `-999` for every column, or `smoke=9` for
            one.
        decimal: the decimal mark, where a file leaves it open.
        date_format: the form of dates, such as `%d/%m/%Y`.
        encoding: a text file's encoding.
        sheet: an Excel sheet, or an object in an R file.
        event: the status of a time, or a flag in each period: a column, or `column=value,value`.
        censored: the same, for who was lost to follow-up.
        uncensored: says that the outcome is not a censored time, although it looks like one.
        until: the time or period up to which events count.
        risk: whether a regime's value is the risk by then, and not the restricted mean time.
        per_stage: whether the outcome is recorded at each stage, and adds up.
        maximize: whether a larger outcome, or a higher risk, is better.
        cluster: a column of clinics or other groups of patients.
        weights: a column of sampling weights.
        known_from: by covariate, the stage from 1 before whose treatment it was first known, or
            `never`. With `next`, each of its values was measured after the treatment of its own row
            or number. With a question mark, as in `2?`, an analysis checks whether that timing
            matters.
        competing: the flag of a competing event, after which the event can no longer happen.
        early_ends: whether the records that end early, with no flag to say why, are `censored` or
            `complete`. With `auto`, an analysis asks if that is in doubt and matters.
        drop_untreated: leaves out the patients who have no treatment at any stage.
        drop_undated: counts a patient who had the event at an unknown time as having no outcome.
    """

    id: str | None = None
    stage: str | None = None
    treatment: str | None = None
    outcome: str | None = None
    covariates: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    propensity: str | Sequence[str] | None = None
    propensity_of: str | None = None
    arms: Sequence[str] | None = None
    blank_is_no_decision: bool = False
    success: str | None = None
    visits: Literal["auto", "schedule", "order"] = "auto"
    stages: Sequence[dict[str, Any]] = ()
    minimize: bool = False
    horizon: Count | None = None
    time: str | None = None
    bandwidth: Positive | None = None
    missing: Sequence[str] = ()
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    event: str | None = None
    censored: str | None = None
    uncensored: bool = False
    until: Positive | None = None
    risk: bool = False
    per_stage: bool = False
    maximize: bool = False
    cluster: str | None = None
    weights: str | None = None
    known_from: Mapping[str, int | str] = dataclasses.field(default_factory=dict)
    competing: str | None = None
    early_ends: Literal["auto", "censored", "complete"] = "auto"
    drop_untreated: bool = False
    drop_undated: bool = False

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
            if not re.fullmatch(rf"({NEVER}|{NEXT}|[1-9]\d*)\??", str(first)):
                raise StagewiseError(
                    f'known_from takes stages from 1, "{NEXT}" or "{NEVER}": see {name!r}.'
                )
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
            "competing and drop_undated need an event": (self.competing or self.drop_undated)
            and not followed,
            "uncensored and early_ends=censored cannot both be set": self.uncensored
            and self.early_ends == "censored",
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
    def names_covariates(self) -> bool:
        """Whether the covariates were chosen, and are not just all usable columns."""
        return self.covariates is not None or bool(self.stages)

    @property
    def spelling(self) -> Spelling:
        """What it says of how cells are written."""
        return Spelling(self.missing, self.decimal, self.date_format)

    @property
    def key(self) -> str:
        """A name that the header row must hold."""
        return self.treatment or self.stages[0]["treatment"]
