"""Scenes with a vehicle. The problems treat it as a point, which is drawn as a dot."""

import numpy as np
from matplotlib.path import Path
from matplotlib.transforms import Affine2D

from safefilter.envs import _palette as palette
from safefilter.envs._drawing.canvas import Canvas, circle, polygon, rectangle
from safefilter.envs._drawing.scene import Moment, Scene


def _mirrored(half: list[tuple[float, float]]) -> Path:
    return polygon([*half, *((x, -y) for x, y in reversed(half))])


# A saloon heading along x, in metres.
BODY = _mirrored([(2.2, 0.3), (2.1, 0.62), (1.8, 0.8), (-2.1, 0.8), (-2.35, 0.66), (-2.4, 0.3)])
WINDSCREEN = _mirrored([(1.15, 0.25), (1.0, 0.64), (0.45, 0.52), (0.52, 0.2)])
REAR_WINDOW = _mirrored([(-1.25, 0.48), (-1.6, 0.58), (-1.68, 0.2)])
WHEEL = rectangle(-0.55, -0.15, 0.55, 0.15)
FRONT_AXLE, REAR_AXLE, HALF_TRACK = 1.25, -1.6, 1.1

ARROW = _mirrored([(1.0, 0.0), (0.1, 0.6), (0.1, 0.2), (-1.0, 0.2)])
BAY_WIDTH, BAY_DEPTH = 2.5, 4.5


class VehicleScene(Scene):
    unit = "m"

    def _frame(self, state: np.ndarray, angle: float, size: float = 1.0) -> Affine2D:
        """From the vehicle's own coordinates to pixels."""
        scale, position = self.plane.scale * size, self.pixels(state)
        return Affine2D().rotate(angle).scale(*scale).translate(*position)

    def _draw_dot(self, canvas: Canvas, moment: Moment) -> None:
        canvas.shape(circle(self.pixels(moment.state), 2.8), palette.INK, palette.PAPER)


class CarScene(VehicleScene):
    """The first states are a position and a heading."""

    size = 0.4

    def _steering(self, moment: Moment) -> float:
        return 0.0

    def _draw_body(self, canvas: Canvas, moment: Moment) -> None:
        frame = self._frame(moment.state, moment.state[2], self.size)
        for axle, angle in ((FRONT_AXLE, self._steering(moment)), (REAR_AXLE, 0.0)):
            for side in (-HALF_TRACK, HALF_TRACK):
                hub = Affine2D().rotate(angle).translate(axle, side)
                canvas.shape(WHEEL.transformed(hub + frame), palette.INK)
        canvas.shape(BODY.transformed(frame), moment.colour, palette.INK)
        for glass in (WINDSCREEN, REAR_WINDOW):
            canvas.shape(glass.transformed(frame), palette.PAPER, opacity=0.85)
        self._draw_dot(canvas, moment)


class CarParkScene(CarScene):
    """The bicycle model, whose first control is the steering angle."""

    size = 1.0

    def _steering(self, moment: Moment) -> float:
        return float(moment.control[0])

    def _draw_ground(self, canvas: Canvas) -> None:
        (left, right), (bottom, top) = self.plane.across, self.plane.up
        for x in np.arange(left + BAY_WIDTH, right, BAY_WIDTH):
            for span in ((bottom, bottom + BAY_DEPTH), (top - BAY_DEPTH, top)):
                canvas.line(self.plane.pixels([(x, y) for y in span]), palette.GRID, 2)


class OneWayScene(CarParkScene):
    """The road is wherever a car that reverses the wrong way is unsafe."""

    projection = "one-way road"

    def _draw_projection(self, canvas: Canvas, region: Path) -> None:
        super()._draw_projection(canvas, region)
        extent = region.get_extents()
        middle = (extent.y0 + extent.y1) / 2
        size = min(extent.width / 11, extent.height / 2.5)
        for share in (0.2, 0.5, 0.8):
            place = Affine2D().scale(size).translate(extent.x0 + share * extent.width, middle)
            canvas.shape(self.plane.path(ARROW.transformed(place)), palette.PAPER)


class QuadrotorScene(VehicleScene):
    """Seen from the side. The plumes grow with the thrust, which is the first control."""

    def _draw_body(self, canvas: Canvas, moment: Moment) -> None:
        frame = self._frame(moment.state, moment.state[self.problem.states.index("theta")])
        plume = moment.control[0] / self.problem.controls.high[0]
        for side in (-0.8, 0.8):
            wash = polygon([(side - 0.25, -0.12), (side + 0.25, -0.12), (side, -0.12 - plume)])
            canvas.shape(wash.transformed(frame), palette.SKY, opacity=0.7)
            canvas.line(frame.transform([(side, 0), (side, 0.28)]), palette.INK, 2)
            canvas.line(frame.transform([(side - 0.4, 0.3), (side + 0.4, 0.3)]), palette.INK, 2)
        canvas.line(frame.transform([(-0.8, 0), (0.8, 0)]), palette.INK, 3)
        hull = rectangle(-0.38, -0.22, 0.38, 0.22)
        canvas.shape(hull.transformed(frame), moment.colour, palette.INK)
        self._draw_dot(canvas, moment)
