"""Algorithm 1 from start to end: decompose, project the target, step back in time, and store."""

import math
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from safefilter._errors import ProblemError, SafeFilterWarning, positive
from safefilter._problem.problem import Problem
from safefilter._table.table import Table
from safefilter.precompute import _convergence
from safefilter.precompute._checkpoint import Checkpoint
from safefilter.precompute._decomposition import decompose
from safefilter.precompute._estimate import check_fits
from safefilter.precompute._fingerprint import fingerprint
from safefilter.precompute._games import arrange
from safefilter.precompute._history import History, even_stops, growing_stops, slice_count
from safefilter.precompute._interrupts import deferred_interrupts
from safefilter.precompute._settings import Settings, resolve, thread_count
from safefilter.precompute._stepper import Stepper

_BURST_SECONDS = 0.1  # between looks at Ctrl-C, the checkpoint and the progress bar
_MOST_STEPS = 10**8
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def solve(
    problem: Problem | str | os.PathLike[str],
    *,
    threads: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    **keywords: Any,
) -> Table:
    """Compute a problem's backward reachable tube.

    Args:
        problem: A problem, its file or a built-in's name.
        threads: By default, one for each core. The table does not depend on it.
        progress: Show a bar on standard error.
        checkpoint: A file that holds the solve's state, every `checkpoint_seconds` and on Ctrl-C.
            The same call resumes from it. It is yours to remove once the table is saved.
        scheme: "weno5" (the default), "weno3" or "upwind1".
        cfl: The time step as a share of the CFL limit, by default 0.75.
        ranges: The level at which missing states are bounded: the node's "own" (the default), or
            "zero" as in the paper, which is not safe for a filter.
        slices: How many times to go to store.
        tolerance: The tube has converged when, at its present rate, it would grow by no more than
            this many cells in as long again. By default 0.1.
        max_horizon: Seconds after which to give up converging.

    Any other keyword overrides the problem, as in `Problem.replace`: `max_dim=3`, `horizon=2.0`.
    """
    problem, settings = resolve(problem, keywords)
    threads, seconds = thread_count(threads), positive("checkpoint_seconds", checkpoint_seconds)
    subsystems = decompose(problem)
    arrangements = [arrange(problem, subsystem) for subsystem in subsystems]
    check_fits(problem, arrangements, settings)
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, fingerprint(problem, settings), seconds)

    name = f"Solving {problem.name}"
    with tqdm(desc=name, total=1, bar_format=_BAR, disable=not progress, leave=False) as bar:
        bar.set_postfix_str("preparing")
        stepper = Stepper(problem, subsystems, arrangements, settings, threads)
        march = _March(problem, settings, stepper, saved, bar)
        converged = march.run(threads)
    values, times = (
        march.history.slices,
        np.array(march.history.steps) / march.stops[-1] * march.horizon,
    )
    for array in values:
        array.flags.writeable = False
    table = Table(
        problem,
        values,
        subsystems=[subsystem.states for subsystem in subsystems],
        times=times,
        converged=converged,
        settings=vars(settings),
    )
    _warn_of_faults(table)
    return table


class _March:
    """The steps back in time, with a stop for each slice."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stepper: Stepper,
        saved: Checkpoint | None,
        bar: tqdm,
    ) -> None:
        self._settings, self._stepper, self._saved, self._bar = settings, stepper, saved, bar
        self._open_ended = problem.horizon == "converge"
        horizon = settings.max_horizon if isinstance(problem.horizon, str) else problem.horizon
        self.horizon = horizon or _convergence.longest_horizon(
            stepper.axis_speeds, stepper.longest_step
        )
        steps = self.horizon / stepper.longest_step
        if steps > _MOST_STEPS:
            axis = max(stepper.axis_speeds, key=lambda axis: stepper.axis_speeds[axis])
            raise ProblemError(
                f"a horizon of {self.horizon:g} s needs {steps:.2g} steps, since {axis.name} can move "
                f"{stepper.axis_speeds[axis]:.2g} cells a second. Check its dynamics, or shorten the horizon"
            )
        shapes = [values.shape for values in stepper.state]
        slices = slice_count(problem, settings, sum(map(math.prod, shapes)))
        self.stops = growing_stops(steps) if self._open_ended else even_stops(steps, slices)
        self.history = History(shapes, slices)
        self._dt, self._step, self._burst = self.horizon / self.stops[-1], 0, 1
        bar.reset(total=self.stops[-1])
        bar.set_postfix_str("")

    def run(self, threads: int) -> bool:
        """Return whether the tube converged."""
        self._stepper.read(self.history.add(0))
        if self._saved:
            self._step = self._saved.restore(self._stepper, self.history)
        converged = False
        with ThreadPoolExecutor(threads) as pool, deferred_interrupts() as interrupted:
            for stop in [stop for stop in self.stops if stop > self.history.steps[-1]]:
                while self._step < stop:
                    self._advance(min(self._burst, stop - self._step), pool)
                    if self._saved and (interrupted() or self._saved.due):
                        self._saved.save(self._step, self._stepper, self.history)
                    if interrupted():
                        raise KeyboardInterrupt
                converged = (self._open_ended or stop == self.stops[-1]) and self._has_settled()
                self._stepper.read(self.history.add(stop))
                if converged:
                    break
        return converged

    def _advance(self, steps: int, pool: ThreadPoolExecutor) -> None:
        start = time.perf_counter()
        self._stepper.advance(steps, self._dt, pool)
        self._step += steps
        self._burst = max(int(steps * _BURST_SECONDS / (time.perf_counter() - start + 1e-9)), 1)
        if self._open_ended:
            self._bar.set_postfix_str(f"{self._step * self._dt:.3g} s to go", refresh=False)
        self._bar.update(self._step - self._bar.n)

    def _has_settled(self) -> bool:
        stepper, step = self._stepper, self._step
        fall = _convergence.largest_fall(
            self.history.latest, stepper.state, stepper.scale, stepper.cell_rise
        )
        growth = fall * step / (step - self.history.steps[-1])
        if os.environ.get("SFDEBUG"):
            print(
                f"  t={step * self._dt:.2f} step={step} growth={growth:.3f} rise={stepper.cell_rise:.3f}"
            )
        long_enough = step * self._dt >= _convergence.shortest_horizon(stepper.axis_speeds)
        return long_enough and growth <= self._settings.tolerance


def _warn_of_faults(table: Table) -> None:
    problem, faults = table.problem, []
    if problem.horizon == "converge" and not table.converged:
        faults.append(
            f"did not converge: it was still growing at {table.horizon:.3g} s, so the table protects "
            "for that long only. Raise max_horizon, or refine the grid"
        )
    if all((values[-1] <= 0).all() for values in table.values):
        faults.append(
            "swallows the grid: no state is safe. Check the unsafe set and the input bounds, or try "
            "wider ranges, a larger max_dim or a shorter horizon"
        )
    for fault in faults:
        warnings.warn(f"the tube of {problem.name} {fault}", SafeFilterWarning, stacklevel=3)
