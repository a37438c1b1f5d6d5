"""The memory of one call to the online kernels."""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from safefilter._native import LANES
from safefilter._native.memory import Pinned, address_of, aligned_zeros
from safefilter._runtime.kernels import layout

# The integer fields of a JOB, which are quicker to write by their place than by their name.
_WORDS = {f: k for k, f in enumerate(layout.JOB.names or ()) if layout.JOB[f].kind == "i"}


class Workspace:
    """Scratch memory, and a job that is ready to run on one row, which `pack` writes.

    That row is the state, the control and the disturbance, in `inputs`.
    """

    def __init__(self, fields: Mapping[str, Any], candidates: np.ndarray) -> None:
        self._pinned = Pinned()
        n, m, d = (fields[f"{kind}_count"] for kind in ("state", "control", "disturbance"))
        options = len(candidates) + 1
        rays = options + 2 * m
        # Each option of a vector of rows, and then again for a longer hold, or the rays.
        pairs = layout.FIRST_TRIAL + (2 * options + 1) * LANES + rays if options > 1 else 0
        sizes = {
            "position": n * LANES,
            "inputs": (m + d) * LANES,
            "when": LANES,
            "level": LANES,
            "findings": layout.VERDICT_SIZE * LANES,
            "gradient": n * LANES,
            "clear": LANES,
            "part_values": fields["part_count"] * LANES,
            "outputs": 2 * LANES,
            "starts": n * LANES,
            "pair_rows": pairs,
            "pair_controls": pairs,
            "verdicts": layout.VERDICT_SIZE * pairs,
            "steered": layout.CHUNK,
            "unjudged": layout.CHUNK,
            "options": (options + 1) * (layout.VERDICT_SIZE + m) * LANES,
            "rays": layout.RAY_SIZE * m * rays,
            "codes": 1,
            "states": n + m + d,
            "values": 1,
            "results": max(n, m),
        }
        arrays = {name: aligned_zeros([size], np.float64) for name, size in sizes.items()}
        registers = arrays["options"].reshape(options + 1, -1, LANES)
        registers[1:-1, layout.VERDICT_SIZE :] = candidates[..., None]
        job = dict(fields) | {name: self._pinned.address(array) for name, array in arrays.items()}
        job["controls"], job["disturbances"] = job["states"] + 8 * n, job["states"] + 8 * (n + m)
        job["pair_capacity"] = pairs
        job["now"] = job["next"] = self._pinned.doubles([job.get("last_slice", 0)])

        self._single, self._batch = np.zeros((2, 1), layout.JOB)
        for name, value in job.items():
            self._single[name] = value
        self.address, self._batch_address = self._single.ctypes.data, self._batch.ctypes.data
        self._words = self._single.view(np.int64).data, self._batch.view(np.int64).data
        self.inputs, self.value = arrays["states"].data, arrays["values"].data
        self.action, self.next_state = arrays["results"][:m], arrays["results"][:n]
        self.dt = self._single["dt"]

    def batch(self, fields: Mapping[str, Any]) -> int:
        """The address of the job with other `fields`. Arrays must be as the kernels read them."""
        single, batch = self._words
        batch[:] = single
        for name, value in fields.items():
            if name in _WORDS:
                batch[_WORDS[name]] = address_of(value) if isinstance(value, np.ndarray) else value
            else:
                self._batch[name] = value
        return self._batch_address


def packer(count: int) -> Any:
    """`pack(workspace.inputs, 0, *numbers)`, which refuses anything but `count` numbers."""
    return struct.Struct(f"{count}d").pack_into


# What a quick path raises when its input is not one plain row.
NOT_ONE_ROW = (TypeError, ValueError, OverflowError, struct.error)
