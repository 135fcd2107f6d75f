"""An episode as text or as a picture."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Visit(NamedTuple):
    """One finished stage."""

    covariates: NDArray[np.float32]
    best: int
    action: int
    reward: float


def describe(visits: list[Visit]) -> str:
    """A line for each stage."""
    lines = [
        f"{stage:5d} {visit.action:9d} {visit.best:6d} {visit.reward:7.3f}"
        for stage, visit in enumerate(visits, start=1)
    ]
    return "\n".join(["stage treatment oracle  reward", *lines])


def draw(
    visits: list[Visit], now: NDArray[np.float32], horizon: int, arms: int
) -> NDArray[np.uint8]:
    """An RGB image of the covariates, the treatments beside the oracle's, and the rewards."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    path = np.stack([*(visit.covariates for visit in visits), now])[:horizon]
    top.plot(range(1, len(path) + 1), path, marker=".", linewidth=0.8, alpha=0.6)
    top.set_ylabel("covariates")
    stages = range(1, len(visits) + 1)
    middle.plot(stages, [v.best for v in visits], "o", mfc="none", ms=12, label="oracle")
    middle.plot(stages, [v.action for v in visits], "o", label="given")
    middle.set(ylabel="treatment", yticks=range(arms), ylim=(-0.5, arms - 0.5))
    bottom.bar(stages, [visit.reward for visit in visits])
    bottom.set(ylabel="reward", xlabel="stage", xlim=(0.5, horizon + 0.5))
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]
