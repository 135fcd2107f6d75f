"""What an analysis of real data can and cannot conclude."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from stagewise.offline_data import Dataset

OBSERVED = "observed care"
FEWEST_EFFECTIVE = 10  # effective test patients below which a weighted value is an anecdote


def summarise(splits: Any, test_share: float) -> Any:
    """Each regime's means over splits, and its doubly robust gain over the observed care.

    The splits overlap, so the interval widens the variance of their mean by the test-to-training
    ratio, after Nadeau and Bengio (2003), "Inference for the Generalization Error".
    """
    import pandas as pd
    from scipy.stats import t

    observed, rows = splits[splits["regime"] == OBSERVED].set_index("split")["dr"], []
    for regime, own in splits.groupby("regime", sort=False):
        gains = (own.set_index("split")["dr"] - observed).dropna()
        spread = gains.std() * math.sqrt(1 / len(gains) + test_share / (1 - test_share))
        margin = t.ppf(0.975, len(gains) - 1) * spread
        gain = math.nan if regime == OBSERVED else gains.mean()
        rows.append(
            {"regime": regime, "snipw": own["snipw"].mean(), "snipw_sd": own["snipw"].std()}
            | {"dr": own["dr"].mean(), "dr_sd": own["dr"].std()}
            | {"change": gain, "change_low": gain - margin, "change_high": gain + margin}
            | {name: own[name].median() for name in ("effective_size", "matched")}
            | {"unmatched_splits": int(own["snipw"].isna().sum())}
        )
    return pd.DataFrame(rows)


def cautions(summary: Any, data: Dataset, chances: Tensor) -> list[str]:
    """Plain reasons to distrust the figures."""
    found = []
    if thin := list(summary.loc[summary["effective_size"] < FEWEST_EFFECTIVE, "regime"]):
        found.append(
            f"Fewer than {FEWEST_EFFECTIVE} effective test patients followed {', '.join(thin)}. "
            "The data cannot support a conclusion about these: their values rest on a few people "
            "or on the outcome model."
        )
    if unmatched := list(summary.loc[summary["unmatched_splits"] > 0, "regime"]):
        found.append(
            f"In some splits nobody followed {', '.join(unmatched)} at every stage. Those splits "
            "have no self-normalised value."
        )
    extreme = float(((chances[data.mask] - 0.5).abs() > 0.45).double().mean())
    if extreme > 0.1:
        found.append(
            f"Overlap is poor: in {extreme:.0%} of decisions a treatment's chance was below 5%."
        )
    for stage in range(data.horizon):
        if len(data.actions[data.mask[:, stage], stage].unique()) < 2:
            found.append(f"Everyone got the same treatment at stage {stage + 1}: positivity fails.")
    if leaks := _reveal_treatment(data):
        found.append(
            f"The treatment can almost be read off {', '.join(leaks)}. If that measures the "
            "treatment rather than preceding it, leave it out of the covariates."
        )
    if _reveals_outcome(data):
        found.append(
            "The first stage's covariates predict the outcome almost exactly. One of them was "
            "probably measured after treatment: name the covariates, or give a layout file."
        )
    return found


def _reveal_treatment(data: Dataset) -> list[str]:
    """Covariates that alone separate the treatments, by the area under the ROC curve."""
    from scipy.stats import rankdata

    treated = data.actions[data.mask].numpy() == 1
    ranks = rankdata(data.covariates[data.mask].numpy(), axis=0)
    separation = np.abs(ranks[treated].mean(axis=0) - ranks[~treated].mean(axis=0)) / len(ranks)
    return [name for name, gap in zip(data.covariate_names, separation, strict=True) if gap > 0.47]


def _reveals_outcome(data: Dataset) -> bool:
    x, y = data.covariates[:, 0].double().numpy(), data.outcome.numpy()
    x, y = x - x.mean(axis=0), y - y.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(x, y)
    freedom = len(y) - rank - 1
    return bool(freedom >= 10 and np.sum((y - x @ coefficients) ** 2) / freedom < 0.02 * y.var())


def conclude(summary: Any, agents: list[str], data: Dataset, minimize: bool) -> str:
    """One or two sentences on whether any learned regime beats the observed care."""
    if _reveals_outcome(data):
        return "The data cannot support a conclusion: a covariate seems to reveal the outcome."
    rows = summary[summary["regime"].isin(agents) & (summary["effective_size"] >= FEWEST_EFFECTIVE)]
    if rows.empty:
        return "The data cannot support a conclusion: too few patients followed a learned regime."
    better = rows[rows["change_high"] < 0] if minimize else rows[rows["change_low"] > 0]
    if better.empty:
        return (
            "The data cannot support the conclusion that a learned regime beats the observed care: "
            "no interval excludes zero on the better side."
        )
    return (
        f"If the causal assumptions hold, these are estimated to beat the observed care: "
        f"{', '.join(better['regime'])}. The intervals do not allow for trying several agents."
    )
