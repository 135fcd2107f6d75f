"""What a table leaves open, with the other ways to read it and the flags that settle it."""

import dataclasses
import functools
import shlex
from collections.abc import Callable, Mapping

from stagewise.offline_data.tables.cohort import Cohort, Question, Reading
from stagewise.offline_data.tables.layout import NEVER, NEXT, Layout
from stagewise.offline_data.tables.placement import Guess

Reader = Callable[[Layout], Cohort]
_MEANINGS = {
    "number": "a number is the stage before whose treatment it was known",
    NEVER: f"{NEVER} is after the last treatment",
    NEXT: f"{NEXT} is after the treatment of its own row or number, and 1 is before it",
}


def about_timing(
    read: Reader, layout: Layout, guesses: Mapping[str, Guess], suspects: list[str]
) -> list[Question]:
    """The questions on when the doubtful columns were measured, of which one at most is asked.

    Only a column that differs between treatments can matter much, so the `suspects` come first.
    Each is also tried alone, since hiding an effect and removing a confounder can cancel.
    """
    doubtful = [name for name, guess in guesses.items() if guess.other is not None]

    def reading(names: list[str]) -> Reading:
        changed = {name: guesses[name].other or 1 for name in names}
        other = dataclasses.replace(layout, known_from={**layout.known_from, **changed})
        return Reading(_flag(changed), functools.partial(read, other))

    def question(names: list[str], tried: list[list[str]]) -> Question:
        ours, theirs = _flag({name: guesses[name].known for name in names}), reading(names).flag
        values = {value for name in names for value in (guesses[name].known, guesses[name].other)}
        meanings = [said for value, said in _MEANINGS.items() if value in values]
        if values != {1, NEXT}:
            meanings.insert(0, _MEANINGS["number"])
        each = " Each column may have either value." if len(names) > 1 else ""
        return Question(
            about=f"when {', '.join(names)} {'were' if each else 'was'} measured",
            flags=(ours, theirs),
            advice=f"Pass {ours} or {theirs}, or edit known_from in layout.toml: "
            f"{'; '.join(meanings)}.{each}",
            readings=list(map(reading, tried)),
        )

    found = []
    if suspects:
        alone = [[name] for name in suspects] if len(suspects) > 1 else []
        found.append(question(suspects, [suspects, *alone]))
    if len(doubtful) > len(suspects):
        found.append(question(doubtful, [doubtful]))
    return found


def about_endings(read: Reader, layout: Layout, count: int) -> list[Question]:
    """The question on `count` records that end early, and were read as complete."""
    if not count:
        return []
    flags = ("--early-ends complete", "--early-ends censored")
    other = dataclasses.replace(layout, early_ends="censored")
    question = Question(
        about=f"why the records of {count:,} patients end early",
        flags=flags,
        advice=f"Pass {flags[0]} if nothing more could happen to them, or {flags[1]} if they were "
        "lost or the study closed.",
        readings=[Reading(flags[1], functools.partial(read, other))],
    )
    return [question]


def _flag(known_from: Mapping[str, int | str]) -> str:
    return "--known-from " + shlex.quote(",".join(f"{k}={v}" for k, v in known_from.items()))
