"""An episode of `glucose` as diabetes research draws it."""

from typing import Any

import numpy as np

from stagewise.envs.problems.glucose_body import STEP
from stagewise.envs.problems.glucose_policies import STAGE, Chart
from stagewise.envs.records import Visit

_GLUCOSE, _MEALS, _INSULIN = "#1c2229", "#e69f00", "#0072b2"
_LABELLED = 48  # hours, up to which each meal is labelled with its grams


def draw(figure: Any, visits: list[Visit], horizon: int) -> None:
    """Glucose against the target range, above the meals and the insulin."""
    from matplotlib.ticker import MaxNLocator

    panels = figure.subplots(3, sharex=True, height_ratios=[5, 1.5, 2])
    top, meals, insulin = panels
    hours = horizon * STAGE / 60
    top.axhspan(70, 180, color="#009e73", alpha=0.15, lw=0, label="target range, 70 to 180")
    top.axhline(54, color="#d55e00", lw=0.8, ls="--", label="serious low, 54")
    if visits:
        _draw_course(top, meals, insulin, visits, labelled=hours <= _LABELLED)
    top.set(ylabel="glucose (mg/dL)", ylim=(0, max(300, top.get_ylim()[1])))
    meals.set(ylabel="meals (g)", ylim=(0, 140))
    insulin.set(ylabel="insulin (units)", xlabel="hours since midnight", xlim=(0, hours))
    insulin.set_ylim(bottom=0)
    insulin.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 1.2, 2.4, 3, 6, 10]))
    if visits and visits[-1].ended_early:
        end = len(visits) * STAGE / 60
        for panel in panels:
            panel.axvspan(end, hours, color="0.93", zorder=0)
        insulin.set_xlabel(f"hours since midnight (glucose left 10 to 600 mg/dL by hour {end:g})")
    figure.legend(loc="outside upper center", ncols=3)


def _draw_course(top: Any, meals: Any, insulin: Any, visits: list[Visit], labelled: bool) -> None:
    chart = Chart(*np.stack([visit.covariates for visit in visits]).T)
    glucose, served, units = (
        np.concatenate([getattr(visit.hidden, name).flatten() for visit in visits])
        for name in ("glucose", "served", "units")
    )
    stages, steps = np.arange(len(visits) + 1) * STAGE / 60, np.arange(len(glucose) + 1) * STEP / 60
    top.plot(steps[1:], glucose, color=_GLUCOSE, lw=1.4, label="true glucose")
    fresh = np.asarray(chart.sensor_age == 0)
    top.plot(stages[:-1][fresh], chart.sensor[fresh], ".", color="0.5", ms=4, label="sensor")
    when, grams = steps[:-1][served > 0], served[served > 0]
    meals.vlines(when, 0, grams, color=_MEALS, lw=3)
    for hour, amount in zip(when, grams, strict=True) if labelled else ():
        meals.text(hour, amount + 4, f"{amount:.0f}", ha="center", size=7)
    insulin.stairs(units, stages, fill=True, color=_INSULIN, label="insulin in each 30 minutes")
    insulin.axhline(STAGE * chart.basal_rate[0], color=_GLUCOSE, lw=0.8, ls=":", label="basal")
