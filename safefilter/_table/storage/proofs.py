"""A proof as JSON and bytes. docs/tables.md describes them for other readers."""

import io
import operator
from typing import Any

from safefilter._problem.problem import Problem
from safefilter._proof.proof import Layer, Part, Proof


def as_plain(proof: Proof) -> tuple[dict[str, Any], bytes]:
    """Its description, and the packed cells of every layer in turn."""
    parts = [
        vars(part) | {"layers": [{"counts": n, "bytes": len(cells)} for n, cells in part.layers]}
        for part in proof.parts
    ]
    cells = b"".join(layer.packed for part in proof.parts for layer in part.layers)
    fields = {name: value for name, value in vars(proof).items() if name != "problem"}
    return fields | {"parts": parts}, cells


def from_plain(problem: Problem, description: dict[str, Any], cells: bytes) -> Proof:
    stream = io.BytesIO(cells)
    parts = [
        Part(
            tuple(map(str, part["states"])),
            operator.index(part["substeps"]),
            tuple(map(float, part["speed_limits"])),
            tuple(map(_wholes, part["plans"])),
            tuple(
                Layer(_wholes(each["counts"]), stream.read(each["bytes"]))
                for each in part["layers"]
            ),
        )
        for part in description["parts"]
    ]
    return Proof(
        problem,
        float(description["dt"]),
        tuple(tuple(map(float, control)) for control in description["controls"]),
        tuple(parts),
        operator.index(description["cells"]),
        None if description["share"] is None else float(description["share"]),
        str(description["advice"]),
    )


def _wholes(numbers: list) -> tuple[int, ...]:
    return tuple(map(operator.index, numbers))
