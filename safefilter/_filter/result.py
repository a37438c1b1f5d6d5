"""What the filter returns."""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np


class Status(StrEnum):
    """Why the action is what it is. Where several apply, the later one is given.

    The guarantee does not cover the last three, which get the best control there is.
    """

    SAFE = "safe"  # the nominal action, untouched
    CLIPPED = "clipped"  # it was outside the control set, and its nearest point there is safe
    OVERRIDDEN = "overridden"  # it was not safe
    INVALID_ACTION = "invalid_action"  # it held a NaN
    AT_RISK = "at_risk"  # no control is predicted to stay out of the tube over this step
    INSIDE_TUBE = "inside_tube"
    OFF_GRID = "off_grid"


class FilterResult(NamedTuple):
    """For a batch, each field is an array with one entry for each state."""

    action: np.ndarray  # the one to apply
    intervened: Any  # whether it differs from the nominal action
    value: Any  # the table's, at the state
    status: Any
