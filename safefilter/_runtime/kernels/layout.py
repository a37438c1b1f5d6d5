"""The records and codes that the online kernels read.

A register is one float64 for each lane.
"""

from safefilter._native import LANES
from safefilter._native.memory import record

# Its frequency and density are the periods and the cells in one unit.
AXIS = record("", "low high period frequency last_cell density")

# One subsystem's values. Its first axis is time.
PART = record(
    "data strides real_strides"  # the strides again, as float64
    " holds"  # for each control, whether the subsystem's dynamics have a say in it
    " cushions",  # if not 0: for each cell, the units above the margin at which every action passes
    "cushion_unit",
)
NO_CUSHION = 255

# What is found at a state: the max over the subsystems, the one that attains it, their sum, and
# minus the cells off the grid. A verdict on a pair has the least of each over the disturbances.
VALUE, ACTIVE, SUM_OF_VALUES, WITHIN_GRID, VERDICT_SIZE = range(5)

# One control, or a ball of them.
FACTOR = record("columns size values value_count")

_MODEL = "state_count control_count disturbance_count axes rate_constants level_constants"
_ROUTINES = "find_level find_values find_gradient advance find_steepest"
_TABLE = "parts part_count last_slice"
_CHOICES = (
    "factors factor_count"
    " lowest highest"  # the controls' bounds, repeated for a vector of rows
    " scales"  # for each control, one over its range
    " resting"  # the control that stands in for a NaN
    " candidates candidate_count pushes push_count"
    " mixable"  # whether controls other than the candidates can be applied
    " nearest"  # whether to replace an action with the nearest that passes
)
_SCRATCH = (
    "starts position inputs when"  # the registers of states, of controls and disturbances, of time
    " level findings part_values gradient clear outputs"  # and those that routines write
    " pair_capacity pair_rows pair_controls verdicts"
    " steered unjudged"  # lists of rows
    " options rays"  # see options.py and nearest.py
)
_ROWS = (
    "states controls disturbances"
    " now next time_stride"  # positions among the time slices, before and after the step
    " values codes results"  # results are actions, or next states
    " each_value gradients"  # wanted if not 0
)
JOB = record(
    f"{_MODEL} {_ROUTINES} {_TABLE} {_CHOICES} {_SCRATCH} {_ROWS}",
    "dt"
    " margin"
    " clearance"  # a level below this may hide a touch between two of a path's samples
    " foresight"  # seconds, over which to compare controls that one step cannot tell apart
    " tie",  # values this close count as equal
)

RAY_SIZE = 3  # in controls
CHUNK = 2048  # rows that go through each pass together
# A pair is a row and a control, queued to be predicted. A chunk's own come first, and then trials.
FIRST_TRIAL = CHUNK + LANES

# What `run` does with its rows.
SIMULATE, LOOK_UP, JUDGE, FILTER = range(4)

# A row's code is twice one of these, plus one if its action was changed. The gravest wins.
SAFE, CLIPPED, OVERRIDDEN, INVALID_ACTION, AT_RISK, INSIDE_TUBE, OFF_GRID, BAD_STATE = range(8)
CLEAR = 16  # added, until it is judged, to the code of a row that needs no prediction
