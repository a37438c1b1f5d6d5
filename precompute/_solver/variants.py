"""Step the equation of `_equation.py`: for goals, for time, and for sets at exactly the horizon."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from safefilter._native.memory import aligned_zeros
from safefilter._problem.derived import backward
from safefilter._problem.problem import Problem
from safefilter.precompute._decomposition.subsystems import Subsystem
from safefilter.precompute._equation import Equation
from safefilter.precompute._settings import SCHEMES, Settings
from safefilter.precompute._solver.stepper import Stepper
from safefilter.precompute._solver.terms import Arrangement


class VariantStepper(Stepper):
    """The kernels keep each stage under a ceiling. What changes with time is set between steps."""

    def __init__(
        self,
        problem: Problem,
        subsystems: Sequence[Subsystem],
        arrangements: Sequence[Arrangement],
        settings: Settings,
        threads: int,
    ) -> None:
        self._equation, self._timed = Equation(problem, arrangements[0].axes), problem.timed
        super().__init__(backward(problem), subsystems, arrangements, settings, threads)
        (self._block,) = self._blocks
        self._set_ceiling(self._equation.step(0, 0).during)
        if self._equation.sweeps:
            self.kept = {"least": self._block.values.copy()}
        if problem.timed:
            fastest, self.axis_speeds = self._equation.top_speeds()
            cells = SCHEMES[settings.scheme].cells_a_step(settings.cfl)
            self.longest_step = cells / fastest if fastest else math.inf

    def _begin(self, problem: Problem) -> tuple[list[np.ndarray], float, float]:
        (block,), equation = self._blocks, self._equation
        block.ceiling = aligned_zeros(block.buffers[0].shape)
        block.least_rate = 0.0 if equation.rises else -math.inf
        return [equation.start], equation.lowest, equation.highest

    def _set_ceiling(self, values: np.ndarray) -> None:
        assert self._block.ceiling is not None
        np.multiply(values, self.scale, out=self._block.ceiling[..., : self._block.axes[-1].points])

    @property
    def _shown(self) -> list[np.ndarray]:
        return list(self.kept.values()) or self.state

    def advance(
        self, steps: int, dt: float, pool: Executor, stillness: float, leeway: float = 0.0
    ) -> None:
        if not self._timed:
            return super().advance(steps, dt, pool, stillness, leeway)
        values = self._block.stored
        for _ in range(steps):
            step = self._equation.step(self.steps * dt, (self.steps + 1) * dt)
            self._assembler.set_time(step.time)
            self._set_ceiling(step.during)
            super().advance(1, dt, pool, stillness=-1.0)
            if step.floor is not None:
                np.maximum(values, step.floor * self.scale, out=values)
            np.minimum(values, step.ceiling * self.scale, out=values)
            for least in self.kept.values():
                np.minimum(least, self._block.values, out=least)
