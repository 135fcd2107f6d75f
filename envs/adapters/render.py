"""An episode as text or as a picture."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stagewise.envs.discretized import unwrapped
from stagewise.envs.problems import PROBLEMS
from stagewise.envs.records import Visit
from stagewise.envs.simulator import Simulator
from stagewise.envs.visits.dynamics import Visited

_MOST_NAMED = 8  # covariates in the legend, and treatments on the axis


def describe(visits: list[Visit], simulator: Simulator) -> str:
    """A line for each stage. Where treatments are restricted, it ends with the allowed ones."""
    labels = simulator.labels

    def name(action: Any) -> str:
        return " ".join(f"{dose:.3f}" for dose in action) if simulator.doses else labels[action]

    names = [name(simulator.doses.high)] if simulator.doses else labels
    given, best = (max(len(title), *map(len, names)) for title in ("treatment", "oracle"))
    lines = [f"stage {'treatment':>{given}} {'oracle':>{best}}  reward"]
    for stage, visit in enumerate(visits, start=1):
        line = f"{stage:5d} {name(visit.action):>{given}} {name(visit.best):>{best}}"
        allowed = f"  allowed: {', '.join(itertools.compress(labels, visit.allowed))}"
        lines.append(f"{line} {visit.reward:7.3f}{'' if visit.allowed.all() else allowed}")
    return "\n".join(lines)


def draw(
    visits: list[Visit], now: NDArray[np.float32], simulator: Simulator, ended: bool
) -> NDArray[np.uint8]:
    """An RGB image of the episode: the problem's own picture, if it has one."""
    import matplotlib as mpl
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    problem = PROBLEMS.get(simulator.scenario.family) if simulator.scenario else None
    with mpl.rc_context({"font.size": 8, "text.parse_math": False, "legend.frameon": False}):
        figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
        if problem and problem.picture and not isinstance(unwrapped(simulator.dynamics), Visited):
            problem.picture(figure, visits, simulator.horizon)
        else:
            _usual_picture(figure, visits, now, simulator, ended)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def _usual_picture(
    figure: Any, visits: list[Visit], now: NDArray[np.float32], simulator: Simulator, ended: bool
) -> None:
    """The covariates, the treatments beside the oracle's, and the rewards."""
    from matplotlib.ticker import MaxNLocator

    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[4, 3, 2])
    path = np.stack([*(visit.covariates for visit in visits), now])[: simulator.horizon]
    lines = top.plot(range(1, len(path) + 1), path, marker=".", linewidth=0.8, alpha=0.7)
    top.set_ylabel("covariates")
    if simulator.covariates <= _MOST_NAMED:
        top.legend(lines, simulator.covariate_names, loc="upper left", bbox_to_anchor=(1, 1))
    (_doses if simulator.doses else _treatments)(middle, visits, simulator.labels)
    if doses := simulator.doses:  # the whole range, however little of it was used
        middle.update_datalim([(1, min(doses.low)), (1, max(doses.high))])
        middle.autoscale_view()
    bottom.bar(range(1, len(visits) + 1), [visit.reward for visit in visits])
    bottom.set(ylabel="reward", xlabel="stage", xlim=(0.5, simulator.horizon + 0.5))
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ended and 0 < len(visits) < simulator.horizon:
        for panel in (top, middle, bottom):
            panel.axvspan(len(visits) + 0.5, simulator.horizon + 0.5, color="0.93", zorder=0)
        bottom.set_xlabel(f"stage (the episode ended after {len(visits)})")


def _treatments(panel: Any, visits: list[Visit], labels: Sequence[str]) -> None:
    stages = range(1, len(visits) + 1)
    panel.plot(stages, [v.best for v in visits], "o", mfc="none", ms=9, label="oracle")
    panel.plot(stages, [v.action for v in visits], "o", ms=5, label="given")
    if len(forbidden := np.argwhere([~visit.allowed for visit in visits])):
        panel.plot(forbidden[:, 0] + 1, forbidden[:, 1], "x", ms=3, c="0.6", label="not allowed")
    panel.set(ylabel="treatment", ylim=(-0.6, len(labels) - 0.4))
    if len(labels) <= _MOST_NAMED:
        panel.set_yticks(range(len(labels)), labels, fontsize=6 if len(labels) > 4 else 8)
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _doses(panel: Any, visits: list[Visit], labels: Sequence[str]) -> None:
    stages = range(1, len(visits) + 1)
    for column, label in enumerate(labels[:_MOST_NAMED]):
        given, best = [v.action[column] for v in visits], [v.best[column] for v in visits]
        (line,) = panel.plot(stages, given, ".-", lw=0.8, label=label)
        panel.plot(
            stages, best, "_", ls=":", lw=0.8, color=line.get_color(), label=f"{label}, oracle"
        )
    panel.set_ylabel("dose")
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
