"""The account of a table: what came in, what was left out and why, and what is analysed."""

from typing import NamedTuple


class Account(NamedTuple):
    """Its counts and its figure come from the raw table, and the cohort was checked against them.

    Attributes:
        rows: those of the table.
        patients: those in the table.
        left_out: by reason, how many patients or other rows were left out.
        without_outcome: the patients who have no outcome, and whom an analysis weights for.
        analysed: the patients who remain.
        treatments: by label, how many were given to those patients.
        late_treatments: how many of these came after the follow-up had ended, and do not count.
        events: how many of the patients had the event, if the outcome is one.
        late_events: how many of these came after `until`, and do not count.
        censored: the patients whose follow-up stopped early.
        figure: the value of the observed care, by a plain mean or Kaplan-Meier estimate.
        method: which of those it is.
    """

    rows: int
    patients: int
    left_out: dict[str, int]
    without_outcome: int
    analysed: int
    treatments: dict[str, int]
    late_treatments: int
    events: int | None
    late_events: int
    censored: int
    figure: float
    method: str

    def steps(self, measure: str) -> list[tuple[str, str]]:
        """As a trial's flow diagram has it. `measure` is what a regime's value is."""
        steps = [("in the table", f"{self.patients:,} patients in {self.rows:,} rows")]
        steps += [("left out", f"{reason}: {count:,}") for reason, count in self.left_out.items()]
        if self.without_outcome:
            steps.append(("weighted for", f"patients with no outcome: {self.without_outcome:,}"))
        steps.append(("analysed", f"{self.analysed:,} patients"))
        given = ", ".join(f"{label}: {count:,}" for label, count in self.treatments.items())
        steps.append(("treatments given", given + _late(self.late_treatments)))
        if self.events is not None:
            steps.append(("events", f"{self.events:,}{_late(self.late_events)}"))
        if self.censored:
            steps.append(("censored", f"{self.censored:,}"))
        return [*steps, ("observed care", f"{measure} is {self.figure:z.4g} ({self.method})")]


def _late(count: int) -> str:
    return f" ({count:,} came after the follow-up, and do not count)" if count else ""
