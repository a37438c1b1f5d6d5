"""Which scene shows a problem, and which arrow keys work its controls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from pygame import Rect

from safefilter._errors import UsageError
from safefilter._table.slices import check_slice, default_names
from safefilter.envs._drawing.scene import Scene
from safefilter.envs._drawing.vehicles import CarParkScene, CarScene, OneWayScene, QuadrotorScene

if TYPE_CHECKING:
    from safefilter._problem.problem import Problem


class _Vehicle(NamedTuple):
    states: str
    controls: str
    scene: type[Scene]
    turn: str  # The control that turns it anticlockwise.


_VEHICLES = (
    _Vehicle("X Y psi vx vy omega", "delta ax", CarParkScene, turn="delta"),
    _Vehicle("x y theta v omega", "a alpha", CarScene, turn="alpha"),
    _Vehicle("x z vx vz theta omega", "thrust torque", QuadrotorScene, turn="torque"),
)


def make_scene(problem: Problem, room: Rect, axes: Sequence[str] | None = None) -> Scene:
    """A vehicle's own scene if the axes are its position, and otherwise a phase plane."""
    vehicle, position = _vehicle(problem), problem.states[:2]
    if axes is None:
        axes = position if vehicle else default_names(problem, 2)
    if isinstance(axes, str) or len(axes) != len(position):
        states = ", ".join(problem.states)
        raise UsageError(f"axes must be {len(position)} of the states {states}, not {axes!r}")
    check_slice(problem, axes, {})
    kind = vehicle.scene if vehicle and tuple(axes) == position else Scene
    if kind is CarParkScene and {"psi", "vx"} <= problem.unsafe.variables:
        kind = OneWayScene
    return kind(problem, tuple(axes), room)


def arrow_weights(problem: Problem) -> list[tuple[int, int]]:
    """For each control, the action that the right key gives it, and that the up key does."""
    names = problem.controls.names
    if vehicle := _vehicle(problem):
        return [(-1, 0) if name == vehicle.turn else (0, 1) for name in names]
    if len(names) == 1:
        return [(1, 1)]
    return [(int(index == 0), int(index == 1)) for index in range(len(names))]


def _vehicle(problem: Problem) -> _Vehicle | None:
    names = (" ".join(problem.states), " ".join(problem.controls.names))
    return next((known for known in _VEHICLES if (known.states, known.controls) == names), None)
