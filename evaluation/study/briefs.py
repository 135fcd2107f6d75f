"""What a grid says of its problem, beside the settings: its name, its question and its tags."""

from typing import Any, NamedTuple, Self

from stagewise.core.options import check


class Brief(NamedTuple):
    """The keys of a grid that describe a problem and change none of its runs.

    Attributes:
        problem: Its name in reports.
        question: What it asks of an agent, in a sentence.
        tags: The groups of problems that it belongs to. A report has a score for each.
        harm: The measure that counts harm to patients, such as `death`.
        reachable: A reference policy that sees only what agents see, for a problem whose oracle
            sees more.
    """

    problem: str = ""
    question: str = ""
    tags: tuple[str, ...] = ()
    harm: str = ""
    reachable: str = ""

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """From these keys' values in a study's file."""
        tags = given.get("tags", ())
        tags = tags if isinstance(tags, list | tuple) else [tags]
        texts = {key: check(key, value, str) for key, value in given.items() if key != "tags"}
        return cls(**texts, tags=tuple(check("a tag", tag, str) for tag in tags))
