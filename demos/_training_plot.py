"""The picture of a training run: return, and violations so far."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from safefilter.demos._training import Run
from safefilter.demos._trials import SIDES
from safefilter.envs import _palette

COLOURS = {False: _palette.UNSAFE, True: _palette.NOMINAL}
LINES = {False: "--", True: "-"}
BINS = 20  # stretches of training over which returns are averaged


def plot_training(runs: list[Run]) -> Figure:
    """Plot the return and the violations so far against the steps, with a line for each run."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    returns, violations = figure.subplots(1, 2, sharex=True)
    legend = {}
    for run in runs:
        style = {"color": COLOURS[run.filtered], "linestyle": LINES[run.filtered]}
        returns.plot(*_mean_returns(run), **style)
        steps = np.arange(1, len(run.costs) + 1)
        (legend[SIDES[run.filtered]],) = violations.plot(steps, run.costs.cumsum(), **style)
    for axes, label in ((returns, "episode return"), (violations, "violations so far (steps)")):
        axes.set(xlabel="training steps", ylabel=label)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.locator_params(axis="x", nbins=5)
        axes.grid(color=_palette.GRID)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(legend.values(), legend, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _mean_returns(run: Run) -> tuple[list[float], list[float]]:
    stretch = run.episode_ends * BINS // (len(run.costs) + 1)
    groups = [stretch == index for index in np.unique(stretch)]
    return [run.episode_ends[g].mean() for g in groups], [run.returns[g].mean() for g in groups]
