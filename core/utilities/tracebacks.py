"""Where in a researcher's own code an error arose."""

import sys
import traceback
from collections.abc import Iterator
from types import FrameType

from stagewise.core.utilities.reachable import is_library

_MOST_CAUSES = 20
_CALLED = ("<module>", "fit", "learn", "act")


def own_line(error: BaseException) -> str:
    """`own_place` as `file, line N`; empty if the error has none."""
    place = own_place(error)
    return f"{place[0]}, line {place[1]}" if place else ""


def own_place(error: BaseException) -> tuple[str, int] | None:
    """The file and line of the innermost frame of the researcher's, if the error has one.

    The first cause counts, since later ones only pass it on. If their code is an installed package,
    the frame is the one that stagewise called.
    """
    for cause in reversed(list(_causes(error))):
        if isinstance(cause, SyntaxError) and cause.filename and cause.lineno:
            return cause.filename, cause.lineno
        frames = [pair for pair in traceback.walk_tb(cause.__traceback__) if _is_foreign(pair[0])]
        own = [pair for pair in frames if not is_library(pair[0].f_globals.get("__name__"))]
        if found := own[-1:] or [pair for pair in frames if pair[0].f_code.co_name in _CALLED][:1]:
            return found[0][0].f_code.co_filename, found[0][1]
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(_MOST_CAUSES):
        if error is None:
            return
        yield error
        error = error.__cause__


def _is_foreign(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    made_up = (
        frame.f_code.co_filename == "<string>" and package != "__main__"
    )  # by a dataclass, say
    return not made_up and package != "stagewise" and package not in sys.stdlib_module_names
