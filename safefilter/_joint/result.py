"""What the joint filter returns."""

from typing import NamedTuple

import numpy as np

from safefilter._filter.result import Status


class JointResult(NamedTuple):
    """The first four fields are those of a `FilterResult`."""

    action: np.ndarray  # the one to apply
    intervened: bool  # whether it differs from the nominal action
    value: float  # the least of any row, or infinity if there is none
    status: Status
    # What refused the action, or could not be kept. If neither, the row with the least value.
    constraint: str | None
    row: int | None
    lasting: bool  # whether the plan behind the action lasts for ever, and is no mere look ahead
