"""What a table leaves open, with the other ways to read it and the flags that settle it."""

import dataclasses
import functools
import math
import shlex
from collections.abc import Callable, Mapping

from stagewise.offline_data.tables.cohort import Cohort, Question, Reading
from stagewise.offline_data.tables.layout import NEXT, Layout
from stagewise.offline_data.tables.placement import Guess

Reader = Callable[[Layout], Cohort]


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
        own = {name: guesses[name] for name in names}
        return Question(
            about=f"when {', '.join(names)} {'were' if names[1:] else 'was'} measured",
            flags=(_flag({name: guess.known for name, guess in own.items()}), reading(names).flag),
            advice=_advice(own),
            readings=list(map(reading, tried)),
        )

    found = []
    if suspects:
        alone = [[name] for name in suspects] if len(suspects) > 1 else []
        found.append(question(suspects, [suspects, *alone]))
    if len(doubtful) > len(suspects):
        found.append(question(doubtful, [doubtful]))
    return found


def _advice(guesses: Mapping[str, Guess]) -> str:
    """Each flag comes with what must be true for it."""
    sooner, later = {}, {}
    for name, guess in guesses.items():
        both = (guess.known, guess.other or 1)
        sooner[name], later[name] = sorted(
            both, key=lambda k: k if isinstance(k, int) else math.inf
        )
    in_file = "or write the same under known_from in layout.toml"
    if len(guesses) > 1:
        instead = ", ".join(f"{name}={known}" for name, known in later.items())
        return (
            f"If each was known before its treatment, pass {_flag(sooner)}, {in_file}. Change the "
            f"entry of any that came after: {instead}."
        )
    (name,) = guesses
    treatment = f"the treatment of stage {sooner[name]}"
    if later[name] == NEXT:
        treatment = "the treatment of its own row or number"
    return (
        f"If it was known before {treatment}, pass {_flag(sooner)}. If it came after, pass "
        f"{_flag(later)}, {in_file}."
    )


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
