"""A table as LaTeX that fits the text's width. It needs only the booktabs package."""

import functools
import re
import textwrap
import unicodedata
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath

from stagewise.core.pages.tables import Table
from stagewise.core.utilities.text import one_line

_POINTS = 8  # the size of the text
_PADDING, _WIDEST_PADDING = 2.5, 6  # points on each side of a cell: the least, and LaTeX's own
_LINE, _RULES = 9.5, 16  # points: the height of a row, and of a block's rules and gaps
_LONGEST_LINE = 32  # characters of a cell's text
# Computer Modern is the widest of the usual fonts. Its 8-point cut is wider than matplotlib's
# 10-point one scaled down, and its bold wider again.
_SMALL_CUT, _BOLD = 1.065, 1.155
_WIDE_SIGN = 0.8  # ems, for a character that the font lacks, and for signs set as mathematics
_MINUS, _DIGIT_SPACE = "\N{MINUS SIGN}", "\N{FIGURE SPACE}"
_ESCAPES = {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which \\ would take as its own
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"±": r"$\pm$", _MINUS: "$-$", _DIGIT_SPACE: r"\phantom{0}"},
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"  # which pdflatex has only in mathematics


class _Column(NamedTuple):
    align: str
    cells: list[str]  # as LaTeX, from the heading down
    width: float  # in points


def tabular(table: Table, inches: float) -> str:
    """One box. Columns that do not fit go on in further blocks, each with the rows' names."""
    if not table.header:
        return ""
    blocks = _blocks(table, inches)
    spare = min((72 * inches - _span(block)) / (2 * len(block)) for block in blocks)
    padding = _PADDING + np.clip(spare, 0, _WIDEST_PADDING - _PADDING)
    return (
        f"\\noindent{{\\fontsize{{{_POINTS}}}{{{_LINE}}}\\selectfont"
        f"\\setlength{{\\tabcolsep}}{{{padding:.2f}pt}}%\n"
        "\\begin{tabular}{@{}l@{}}\n"
        + "\\\\ \\noalign{\\medskip}\n".join(_block(block, table.summed_up) for block in blocks)
        + "\\end{tabular}}\n"
    )


def size(table: Table, inches: float) -> tuple[float, float]:
    """About how wide and how tall `tabular` is, in inches."""
    blocks = _blocks(table, inches)
    height = len(blocks) * (_LINE * (len(table.rows) + 2) + _RULES)
    return max(map(_span, blocks)) / 72, height / 72


def comment(text: str) -> str:
    """Lines that LaTeX skips."""
    return "".join(f"% {line}\n" for line in textwrap.wrap(one_line(text), 98))


def _blocks(table: Table, inches: float) -> list[list[_Column]]:
    """The fewest blocks of about equal counts that fit; at worst, with one figure in each row."""
    columns = [_column(table, number) for number in range(len(table.header))]
    names, figures = columns[: table.naming_columns], columns[table.naming_columns :]
    blocks = [columns]
    for count in range(1, len(figures) + 1):
        shares = np.array_split(range(len(figures)), count)
        blocks = [[*names, *(figures[number] for number in share)] for share in shares]
        if max(map(_span, blocks)) <= 72 * inches:
            break
    return blocks


def _span(block: list[_Column]) -> float:
    """A block's width in points, at the least padding."""
    return sum(column.width for column in block) + 2 * _PADDING * (len(block) - 1)


def _block(columns: list[_Column], summed_up: bool) -> str:
    cells = zip(*(column.cells for column in columns), strict=True)
    head, *body = (" & ".join(row) + r" \\" for row in cells)
    if summed_up:
        body.insert(-1, r"\midrule")
    aligns = "".join(column.align for column in columns)
    lines = [rf"\begin{{tabular}}{{@{{}}{aligns}@{{}}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", "\\end{tabular}%\n"])


def _column(table: Table, number: int) -> _Column:
    texts, align = [row[number] for row in table.rows], "r" if table.numeric[number] else "l"
    heading = table.header[number]

    def is_math(text: str) -> bool:  # which a line must not break
        return table.math and "$" in text

    def width(text: str) -> float:
        return _width(
            re.sub(r"\\[a-zA-Z]+", "m", re.sub("[${}^_]", "", text)) if is_math(text) else text
        )

    def cell(lines: list[str], anchor: str, bold: bool = False) -> str:
        return _cell([table.spelled(line, _escaped) for line in lines], align, anchor, bold)

    if table.numeric[number]:
        body = [[text] for text in _lined_up(texts)]
    else:
        body = [[t] if is_math(t) else textwrap.wrap(t, _LONGEST_LINE) or [""] for t in texts]
    bold = [(row, number) in table.bold for row in range(len(body))]
    widths = [
        max(map(width, lines)) * _BOLD**heavy for lines, heavy in zip(body, bold, strict=True)
    ]
    head = [heading] if is_math(heading) else _wrapped_heading(heading, max(widths, default=0))
    cells = [
        cell(head, "b"),
        *(cell(lines, "t", heavy) for lines, heavy in zip(body, bold, strict=True)),
    ]
    return _Column(align, cells, max(*widths, *map(width, head), 0))


def _lined_up(numbers: list[str]) -> list[str]:
    """With true minus signs, and with errors padded so that the means stand under each other."""
    parts = [re.sub(r"-(?=\d)", _MINUS, text).partition(" ± ") for text in numbers]
    longest = max((len(error) for _, _, error in parts), default=0)
    return [
        f"{mean}±{error.ljust(longest, _DIGIT_SPACE)}" if error else mean
        for mean, _, error in parts
    ]


def _wrapped_heading(heading: str, room: float) -> list[str]:
    """In lines no wider than the column's cells, or than its longest word."""
    words = re.findall(rf"[^ :-]{{1,{_LONGEST_LINE}}}[ :-]*|[ :-]+", heading) or [""]
    room, lines = max(room, *(_width(word.rstrip()) for word in words)), [words[0]]
    for word in words[1:]:
        if _width((lines[-1] + word).rstrip()) <= room:
            lines[-1] += word
        else:
            lines.append(word)
    return [line.rstrip() for line in lines]


def _cell(lines: list[str], align: str, anchor: str, bold: bool) -> str:
    texts = [rf"\textbf{{{line}}}" if bold else line for line in lines]
    if len(texts) == 1:
        return texts[0]
    stacked = r"\\".join(texts)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}{stacked}\end{{tabular}}"


def _escaped(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = "".join(map(_command, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<=-)(?=-)|(?<=[!?])(?=`)", "{}", text)  # no ligatures


def _command(character: str) -> str:
    if character not in _GREEK:
        return _ESCAPES.get(character, character)
    name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name if character.islower() else name.title()}$"


def _width(text: str) -> float:
    """In points."""
    return _POINTS * _SMALL_CUT * sum(map(_ems, text))


@functools.cache
def _ems(character: str) -> float:
    character = "0" if character == _DIGIT_SPACE else character
    if not character.isascii() or character in "<>_\\":
        return _WIDE_SIGN
    font = FontProperties(family="cmr10", size=100)
    pair, alone = (
        TextToPath().get_text_width_height_descent(text, font, ismath=False)[0]
        for text in (f"1{character}1", "11")  # between two others, so that its margins count
    )
    return (pair - alone) / 100
