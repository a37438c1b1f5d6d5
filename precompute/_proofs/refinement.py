"""Prove one part, on ever finer lattices. Each layer tries only cells that no earlier one holds.

So the interior is proved on large cells, and the smallest lie along the boundary. The table says
where to look, and which axes to cut. Nothing rests on its being right.
"""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from safefilter._proof.lattice import MOST_CELLS_ALONG, Lattice
from safefilter._proof.proof import MOST_CELLS, Layer, Part, Plan
from safefilter._proof.system import System
from safefilter._table.slopes import local_slopes
from safefilter._table.table import Table
from safefilter.precompute._proofs.layer import LayerSearch, bytes_needed, count_strips, shared_axis
from safefilter.precompute._proofs.tuning import plans_to_try

_FIRST_CELLS = 20  # along a typical axis
_LEAST_GAIN = 0.002  # of the proved volume, in a layer that is worth following with another
_RARE = 0.002  # the share of a layer's cells under which a plan is dropped
_GUIDE_CELLS = 1 << 21


class Outcome(NamedTuple):
    part: Part | None
    cells: int
    wanted: int  # the bytes that the next layer would need, or 0 if it would gain too little


class Refinement:
    def __init__(self, table: Table, system: System, dt: float, controls: np.ndarray) -> None:
        self._table, self._system, self._controls = table, system, controls
        self._states = tuple(axis.name for axis in system.axes)
        self._plans, self._held_count = plans_to_try(table.problem, self._states, dt, controls)
        self._weights = self._axis_weights()
        self._guide: tuple[np.ndarray, Lattice] | None = None

    def run(self, memory: int, pool: Executor, bar: tqdm) -> Outcome:
        system, numbers, layers = self._system, dict[Plan, int](), list[Layer]()
        lattice = Lattice(system.axes, tuple(round(_FIRST_CELLS * w) + 1 for w in self._weights))
        proved, cells, volume, wanted = np.zeros((), bool), 0, 0.0, 0
        steps: list[Lattice] = [lattice]
        while steps:
            for finer in steps:
                if (wanted := bytes_needed(system, finer, 0, 0)) <= memory:
                    known, candidates = self._candidates(finer, proved, lattice)
                    strips = count_strips(system, candidates)
                    if (wanted := bytes_needed(system, finer, strips, len(self._plans))) <= memory:
                        break
            else:
                break
            lattice, wanted = finer, 0
            bar.reset()
            bar.set_postfix_str(f"{' x '.join(map(str, lattice.counts))} cells")
            search = LayerSearch(system, lattice, known, candidates, self._controls, self._plans)
            choices = search.run(pool, bar.update)
            del search, candidates
            uses = np.bincount(choices[choices > 0], minlength=len(self._plans) + 1)[1:]
            if uses.any():
                used = (plan for plan, count in zip(self._plans, uses, strict=True) if count)
                numbers |= {plan: 0 for plan in used if plan not in numbers}
                numbers = {plan: k + 1 for k, plan in enumerate(numbers)}
                renumbered = np.array([0, *(numbers.get(plan, 0) for plan in self._plans)], "u1")
                layers.append(Layer.of(lattice, renumbered[choices]))
                proved, cells = known | (choices > 0), cells + int(uses.sum())
                before, volume = volume, np.count_nonzero(proved) / proved.size
                if volume - before < _LEAST_GAIN * volume:
                    break
                self._drop_rare_plans(uses)
            elif cells:
                break
            steps = self._finer(lattice)
        limits = tuple(map(float, system.figures.speed_limits))
        part = Part(self._states, system.substeps, limits, tuple(numbers), tuple(layers))
        return Outcome(part if layers else None, cells, wanted)

    def _drop_rare_plans(self, uses: np.ndarray) -> None:
        kept = (uses > _RARE * uses.sum()) | (np.arange(len(uses)) < self._held_count)
        self._plans = [plan for plan, keep in zip(self._plans, kept, strict=True) if keep]

    def _finer(self, lattice: Lattice) -> list[Lattice]:
        """With the two coarsest axes cut in half, and in case that is too much, with one."""
        order = np.argsort(np.divide(lattice.counts, self._weights), kind="stable")
        found = [
            Lattice(lattice.axes, tuple(n << (k in cut) for k, n in enumerate(lattice.counts)))
            for cut in (order[:2].tolist(), order[:1].tolist())
        ]
        return [f for f in found if max(f.counts) <= MOST_CELLS_ALONG and f.size <= MOST_CELLS]

    def _candidates(
        self, lattice: Lattice, proved: np.ndarray, coarser: Lattice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Flags on the cells that are proved, and on those to try: hopeful, or near a proved one."""
        if self._guide is None or lattice.size <= _GUIDE_CELLS:
            self._guide = self._hopeful(lattice), lattice
        hopeful = lattice.refine(*self._guide)
        if not proved.any():
            return np.zeros(lattice.shape, bool), hopeful
        modes = ["wrap" if axis.periodic else "nearest" for axis in lattice.axes]
        near, known = (
            lattice.refine(flags, coarser)
            for flags in (ndimage.maximum_filter(proved, 3, mode=modes), proved)
        )
        near |= hopeful
        return known, np.greater(near, known, out=near)

    def _hopeful(self, lattice: Lattice) -> np.ndarray:
        """Where the table's value is positive, or nearly. If it is nowhere, all that is not unsafe."""
        problem, (values, slopes) = self._table.problem, self._values()
        low, high = lattice.boxes(np.arange(lattice.size))
        states = np.tile([(axis.low + axis.high) / 2 for axis in problem.axes], (lattice.size, 1))
        states[:, [problem.states.index(state) for state in self._states]] = (low + high) / 2
        if values.max() > 0:
            lifted = [(values + 0.25 * slopes)[None]]
            guide = Table(problem, lifted, times=[0], subsystems=[self._guiding_states()])
            found = guide.subsystem_values(states)[:, 0]
            if self._states not in self._table.subsystems and len(self._table.subsystems) > 1:
                found = np.maximum(found, self._table.value(states))
        else:
            found = problem.level(states) if self._states != problem.states else problem.level(states)
        return (found > 0).reshape(lattice.shape)

    def _guiding_states(self) -> tuple[str, ...]:
        subsystems = self._table.subsystems
        return max(subsystems, key=lambda states: len(set(states) & set(self._states)))

    def _values(self) -> tuple[np.ndarray, np.ndarray]:
        """The last values of the subsystem that has most of these states, and their slopes."""
        states, problem = self._guiding_states(), self._table.problem
        values = self._table.values[self._table.subsystems.index(states)][-1]
        return values, local_slopes(values, [problem.axes[problem.states.index(s)] for s in states])

    def _axis_weights(self) -> np.ndarray:
        """How finely to cut each axis: between the table's grid and one that evens out its slopes."""
        values, slopes = self._values()
        near = np.abs(values) <= max(np.abs(values).min(), 0) + slopes
        states, cells = self._guiding_states(), np.array([a.cells for a in self._system.axes])
        rises = {s: np.abs(np.gradient(values, axis=k))[near].mean() for k, s in enumerate(states)}
        top = max(rises.values()) or 1.0
        weights = cells * np.sqrt([max(rises.get(state, top) / top, 0.1) for state in self._states])
        if (shared := shared_axis(self._system)) is not None:
            weights[shared] *= 1.5  # its cells cost least
        return weights / math.exp(np.log(weights).mean())
