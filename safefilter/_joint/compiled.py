"""Hand a repertoire and its rows to the joint search's routine."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safefilter._filter.compiled import plans_in_lanes
from safefilter._filter.routines.layout import JUDGE
from safefilter._filter.rule import Plans
from safefilter._joint.constraints import Constraint
from safefilter._joint.ends import End
from safefilter._joint.plans import Miss, Plan, Repertoire
from safefilter._joint.routines import layout
from safefilter._joint.routines.rows import Kind, bank_registers
from safefilter._native import LANES
from safefilter._native.library import Routines
from safefilter._native.memory import Pinned, aligned_zeros, whole_vectors
from safefilter._runtime.layout import OFF_GRID, OVERRIDDEN
from safefilter._runtime.machine import PROTOTYPE, Workspace, packer
from safefilter._runtime.programs import LEAPING

_ROUTINES = Routines(
    "safefilter._joint.routines",
    "safefilter._filter.routines",
    "safefilter._runtime.routines",
    "safefilter._runtime",
)
_PACK_QUESTION = struct.Struct("11q3d").pack_into
_CHUNKS = 4  # into which a loop is cut, so that one that fails early costs less


class _Rows:
    """One constraint's rows, where its own filter and the joint search both read them."""

    def __init__(self, constraint: Constraint, record: np.ndarray) -> None:
        self.constraint, self.machine, self.record = constraint, constraint.guard._machine, record
        self.workspace = Workspace(self.machine._job)
        disturbances = constraint.guard.table.problem.disturbances
        self._calm = disturbances.clip(np.zeros(len(disturbances)))
        self.record["job"], self.record["calm"] = self.workspace.address, self._calm.ctypes.data
        self._make_room(LANES)

    def resize(self, count: int) -> None:
        if count > len(self.states):
            self._make_room(2 * count)
        self.used = self.states[:count]

    def _make_room(self, count: int) -> None:
        problem, size = self.constraint.guard.table.problem, whole_vectors(count)
        n, m = len(problem.states), len(problem.controls)
        self.states, self.controls = np.zeros((size, n)), np.zeros((size, m))
        self.codes = np.zeros(size, np.int64)
        self._spare = np.zeros((size, m)), np.zeros(size)
        self._bank = aligned_zeros((size // LANES, bank_registers(n), LANES), float)
        self.record["bank"] = self._bank.ctypes.data
        names = "states", "controls", "codes", "results", "values"
        for name, array in zip(
            names, (self.states, self.controls, self.codes, *self._spare), strict=True
        ):
            self.workspace.record[name] = array.ctypes.data


class CompiledSearch:
    """It holds the rows that it was last given, so it serves one caller at a time."""

    def __init__(self, repertoire: Repertoire) -> None:
        self.repertoire, self._pinned = repertoire, Pinned()
        constraints, m = repertoire.constraints, repertoire.candidates.shape[1]
        shapes = (replace(c.guard._machine._job.shape, integrator=LEAPING) for c in constraints)
        kinds = tuple(Kind(s, tuple(c.controls)) for s, c in zip(shapes, constraints, strict=True))
        self._run = PROTOTYPE(_ROUTINES.address("entry.run", kinds))
        self._records = np.zeros(len(constraints), layout.CONSTRAINT)
        self._counts: list[int] = []
        self._rows = [_Rows(c, self._records[k : k + 1]) for k, c in enumerate(constraints)]
        longest = repertoire.steps_to_end + 2
        self._action, self._report = np.zeros(m), np.zeros(layout.REPORT_SIZE)
        self._script, self._found = np.zeros((longest, m)), np.zeros((longest, m))
        self._scripted = np.zeros((m + 1, LANES))
        self._search = np.zeros(1, layout.SEARCH)
        fields = {
            "constraints": self._records,
            "action": self._action,
            "candidates": np.ascontiguousarray(repertoire.candidates),
            "scores": aligned_zeros((len(repertoire.candidates), LANES), float),
            "path": aligned_zeros((longest, m, LANES), float),
            "found": self._found,
            "report": self._report,
        }
        for name, array in fields.items():
            self._search[name] = self._pinned.address(array)
        self._search["candidate_count"] = len(repertoire.candidates)
        self._search["dt"], self._search["plan_dt"] = (
            repertoire.dt,
            repertoire.ratio * repertoire.dt,
        )
        self._address, self._memory = self._search.ctypes.data, self._search.view(np.uint8).data
        self._pack_action = packer(m)
        self._script_address, self._scripted_address = (
            self._script.ctypes.data,
            self._scripted.ctypes.data,
        )
        self._packed: dict[tuple, tuple[int, int]] = {}
        self._width, self.total, self.present = 1, 0, (False,) * len(constraints)
        self._action_memory = self._action.data

    def put(self, rows: Sequence[np.ndarray]) -> None:
        """A `(K, n)` array for each constraint."""
        counts = [*map(len, rows)]
        if counts != self._counts:
            self._counts, self._records["count"] = counts, counts
            self.total, self.present = sum(counts), tuple(map(bool, counts))
            self._width = min(1 << (max(*counts, 1) - 1).bit_length(), LANES)
            for own, count in zip(self._rows, counts, strict=True):
                own.resize(count)
        for k, own in enumerate(self._rows):
            own.used[...] = rows[k]

    def look(self) -> list[float]:
        """The least value, its row, and the gravest status of any row."""
        self._run(self._address, layout.LOOK, 0)
        return self._report.tolist()

    def refusals(self, action: list[float]) -> Iterator[int]:
        """The rows on the grid whose own filters refuse the action."""
        for k, own in enumerate(self._rows):
            if count := self._counts[k]:
                own.controls[:count] = [action[j] for j in own.constraint.controls]
                if own.machine.run(own.workspace.address, JUDGE, count) >= 2 * OVERRIDDEN:
                    for row, code in enumerate(own.codes[:count].tolist()):
                        if 2 * OVERRIDDEN <= code < 2 * OFF_GRID:
                            yield k * layout.MOST_ROWS + row

    def row(self, constraint: int, row: int) -> np.ndarray:
        return self._rows[constraint].states[row]

    def find(
        self,
        demand: int,
        plans: Plans | Plan,
        ends: list[End],
        action: list[float],
        lead: bool,
        least: int,
        most: int,
        first_end: int = 0,
        strength: float = 1.0,
        lenient: bool = False,
    ) -> Plan | Miss:
        """As `ReferenceSearch.find`. Of the plans that share a vector, the soonest wins.

        `plans` may be one that was found before, whose script then takes the held control's place.
        If `lenient`, a row that lacks the clearance need only come no closer than it is.
        """
        ratio = first = self.repertoire.ratio
        if type(plans) is Plan:
            steps, first = len(plans.script), plans.first
            self._script[:steps], self._scripted[-1] = plans.script, steps
            groups, count, script = self._scripted_address, 1, self._script_address
        else:
            key = id(plans), self._width
            (groups, count), script = self._packed.get(key) or self._pack_plans(key, plans), 0
        packed = self._packed.get((id(ends),)) or self._pack_ends(ends) if ends else (0, 0)
        question = demand, lead, groups, count, self._width, script, *packed, first_end, least, most
        _PACK_QUESTION(self._memory, 0, *question, first * self.repertoire.dt, strength, lenient)
        self._pack_action(self._action_memory, 0, *action)
        found = self._run(self._address, layout.FIND, 0)
        taken, end, blame = self._report.tolist()
        if not found:
            return Miss(self._found[0].tolist(), int(blame))
        controls, first = (self._found[: int(taken)].tolist(), first) if taken else ([], ratio)
        return tuple.__new__(Plan, (controls, first, ends[int(end)] if ends else None))

    def _pack_plans(self, key: tuple, plans: Any) -> tuple[int, int]:
        groups = plans_in_lanes(plans, self._width)
        self._packed[key] = self._pinned.doubles(groups), len(groups)
        return self._packed[key]

    def _pack_ends(self, ends: list[End]) -> tuple[int, int]:
        # A margin is a floor on the values, which are looked at only between chunks. And a long
        # step could pass over a patch in which the dynamics differ.
        limited = any(each.rule.margin or each.is_rough() for each in self.repertoire.constraints)
        step = self.repertoire.ratio * self.repertoire.dt if limited else None
        records = [
            {
                "control": self._pinned.doubles(end.control),
                "settle": end.settle,
                "period": end.period,
                "early_chunk": step or end.settle,
                "late_chunk": end.period if end.rests else step or end.period / _CHUNKS,
            }
            for end in ends
        ]
        self._packed[id(ends),] = self._pinned.records(layout.END, records), len(ends)
        return self._packed[id(ends),]
