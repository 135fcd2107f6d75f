"""Each stage's rule, drawn as a tree that runs from left to right."""

import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from stagewise.agents.trees.policy_tree import Rule

_MOST_STAGES = 8
_WIDTH = 22  # characters in a box


def draw_rules(rules: list[Rule]) -> Figure:
    """A panel for each stage, as tall as it has leaves."""
    rules = rules[:_MOST_STAGES]
    heights, depth = [_leaves(rule) + 0.7 for rule in rules], max(map(_depth, rules))
    size = (max(7, 1.9 * (depth + 1)), 0.45 * sum(heights) + 0.2)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(rules), squeeze=False, height_ratios=heights)[:, 0]
    for stage, (panel, rule) in enumerate(zip(axes, rules, strict=True), start=1):
        _draw(panel, rule, 0, itertools.count())
        panel.set(xlim=(-0.5, max(depth, 2) + 0.5), ylim=(_leaves(rule) - 0.4, -0.6))
        panel.set_title(f"Stage {stage}", loc="left", fontweight="bold")
        panel.axis("off")
    return figure


def _draw(panel: Any, rule: Rule, depth: int, rows: Iterator[int]) -> float:
    """Returns the row of the rule's own box."""
    if rule.yes is None or rule.no is None:
        row, text, colour = float(next(rows)), rule.text, "#d7ecd9"
    else:
        ends = {"yes": _draw(panel, rule.yes, depth + 1, rows)}
        ends["no"] = _draw(panel, rule.no, depth + 1, rows)
        row, text, colour = sum(ends.values()) / 2, f"{rule.text}?", "#dcebf5"
        for answer, end in ends.items():
            panel.plot(
                [depth, depth + 0.5, depth + 0.5, depth + 1], [row, row, end, end], c="0.55", lw=1
            )
            panel.text(depth + 0.48, end, answer, ha="right", va="center", size=7, color="0.3")
    box = {"boxstyle": "round,pad=0.3", "facecolor": colour, "edgecolor": "0.6"}
    panel.text(depth, row, textwrap.fill(text, _WIDTH), ha="center", va="center", size=8, bbox=box)
    return row


def _leaves(rule: Rule) -> int:
    return _leaves(rule.yes) + _leaves(rule.no) if rule.yes and rule.no else 1


def _depth(rule: Rule) -> int:
    return 1 + max(_depth(rule.yes), _depth(rule.no)) if rule.yes and rule.no else 0
