"""Other people's text, made safe to show."""

import re

# Control characters, those that reorder a line, and halves of characters that no file can hold.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """`text`, with escapes for whatever a terminal would obey. Tabs and new lines stay."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def one_line(text: object) -> str:
    """The same on one line, so that a label cannot pose as a line of ours."""
    return " ".join(printable(text).split())
