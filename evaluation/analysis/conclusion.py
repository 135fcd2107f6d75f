"""What an analysis concludes, in sentences."""

from collections.abc import Callable
from typing import Any

from stagewise.evaluation.analysis.comparison import OBSERVED, Comparison
from stagewise.evaluation.analysis.diagnostics import FEWEST_EFFECTIVE

_CANNOT = "The data cannot support"


def best_regime(comparison: Comparison) -> str | None:
    """The one with the largest gain, among those that beat the observed care beyond doubt."""
    return next((name for name in comparison.better if not comparison.doubts[name]), None)


def conclude(comparison: Comparison, measure: str, in_words: Callable[[str], str]) -> str:
    """Whether any regime beats the observed care and by how much, and how the fixed ones compare.

    `measure` is what a value is, and `in_words` describes the regime of a name.
    """
    rows = comparison.summary.set_index("regime")
    if not (rows["effective_size"].iloc[1:] >= FEWEST_EFFECTIVE).any():
        return f"{_CANNOT} a conclusion: too few patients followed any regime."
    allowing = f"allowing for the {len(rows) - 1} regimes compared"
    if (best := best_regime(comparison)) is None:
        why = f"{allowing}, no gain is clear of zero"
        if any(comparison.doubts[name] for name in comparison.apparent):
            why = (
                "some gain appears, but only where too few patients followed the regime or its "
                "weights fail a check"
            )
        said = f"{_CANNOT} the conclusion that any regime beats the observed care: {why}."
        return " ".join(filter(None, [said, _fixed(comparison)]))
    others = sum(not comparison.doubts[name] for name in comparison.better) - 1
    sentences = [
        f"If the causal assumptions hold, and {allowing}, this rule is estimated to beat the "
        f"observed care: {in_words(best)}.",
        f"It takes {measure} from {rows['dr'][OBSERVED]:z.4g} to {rows['dr'][best]:z.4g}, a change "
        f"of {_with_interval(rows.loc[best], 'change')}.",
        f"{others} other regime{' beats' if others == 1 else 's beat'} the observed care too."
        * bool(others),
        _fixed(comparison),
    ]
    return " ".join(filter(None, sentences))


def _fixed(comparison: Comparison) -> str:
    """The two best fixed regimes that nothing is said against."""
    for pair in comparison.pairs.to_dict("records"):
        if not (comparison.doubts[pair["regime"]] or comparison.doubts[pair["against"]]):
            verdict = "" if pair["clear"] else "not "
            several = ", allowing for all the pairs" if len(comparison.pairs) > 1 else ""
            return (
                f'Among the fixed regimes, "{pair["regime"]}" less "{pair["against"]}" is '
                f"{_with_interval(pair, 'difference')}, which is {verdict}clear of zero{several}."
            )
    return ""


def _with_interval(row: Any, name: str) -> str:
    return (
        f"{row[name]:z.3g} (95% interval {row[f'{name}_low']:z.3g} to {row[f'{name}_high']:z.3g})"
    )
