"""Messages for the user that also tell the program what they are about."""

import enum
from collections.abc import Iterable
from typing import Self


class Topic(enum.Enum):
    """What a note is about."""

    NO_OUTCOME = enum.auto()  # patients were left out for lack of an outcome
    LEFT_OUT = enum.auto()  # other patients or rows were left out
    IDLE_OPTION = enum.auto()
    AFTER_TREATMENT = enum.auto()  # a column was set aside
    UNSEEN_LEVEL = enum.auto()
    FEW_PATIENTS = enum.auto()  # an estimate's effective sample size is small
    FEW_CLUSTERS = enum.auto()
    NO_EVIDENCE = enum.auto()  # a policy wants what the log never gave
    RARELY_GIVEN = enum.auto()  # or hardly ever
    WEIGHTS_OFF = enum.auto()  # a policy's weights do not average 1
    DESIGN = enum.auto()  # the table was sampled or assigned otherwise than its layout says


class Note(str):
    """Text with a topic, so that no code depends on its wording."""

    topic: Topic | None

    def __new__(cls, text: str, topic: Topic | None = None) -> Self:
        note = super().__new__(cls, text)
        note.topic = topic
        return note


def about(notes: Iterable[str], *topics: Topic) -> list[Note]:
    """Those of `notes` that have one of these topics."""
    return [note for note in notes if isinstance(note, Note) and note.topic in topics]
