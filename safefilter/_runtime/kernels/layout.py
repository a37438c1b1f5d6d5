"""The records and codes that the online kernels read.

A register is one float64 for each lane. The first ones hold the states, then the controls, then
the disturbances. A tape is its length, followed by its instructions.
"""

from safefilter._native import LANES
from safefilter._native.memory import record

# An instruction is an operation, then the offsets of its target and of three arguments.
INSTRUCTION_SIZE = 5
OPERATIONS = (
    "mul", "add", "sub", "neg", "div", "min", "max", "abs", "sqrt", "sincos", "exp", "tanh", "sign",
    "where", "log", "asin", "acos", "atan", "atan2", "pow",
)  # fmt: skip
MUL, ADD, SUB, NEG, DIV, MIN, MAX, ABS, SQRT, SINCOS, EXP, TANH, SIGN, WHERE = range(14)
LOG, ASIN, ACOS, ATAN, ATAN2, POW = range(14, 20)

AXIS = record(
    "points periodic watched",  # whether the unsafe set depends on it
    "low high last_cell density",  # cells per unit
)

# One subsystem's values. Its first axis is time, which is numbered after the states.
PART = record(
    "data dimensions axes strides"
    " holds"  # for each control, whether the subsystem's dynamics have a say in it
    " clear"  # if not 0: for each cell, whether all that one step can reach is above the margin
)

# A verdict on a state and a control. Each entry is the least over the disturbances, and has an
# array of its own.
VALUE, ACTIVE, SUM_OF_VALUES, WITHIN_GRID, VERDICT_SIZE = range(5)

# One control, or a ball of them.
FACTOR = record("columns size values value_count")

_MODEL = (
    "state_count control_count disturbance_count axes"
    " input_tape state_tape rate_tape"  # the dynamics' parts in inputs alone, states alone, both
    " level_tape"
    " rate_registers level_register"
    " stages tableau"  # of an embedded Runge-Kutta pair: row 0 weighs the error
)
_TABLE = "parts part_count last_slice"
_CHOICES = (
    "factors factor_count lowest highest"
    " scales"  # for each control, one over its range
    " resting"  # the control that stands in for a NaN
    " candidates candidate_count pushes push_count"
    " mixable"  # whether controls other than the candidates can be applied
    " nearest"  # whether to replace an action with the nearest that passes
)
_SCRATCH = (
    "registers position trial slopes when located corners part_values outputs"
    " offsets gradient clear"
    " between_slices"  # whether any lane's time is
    " starts pair_capacity pair_rows pair_controls verdicts"
    " steered unjudged"  # lists of rows
    " options"
    " rays"
)
_ROWS = (
    "states controls disturbances"
    " now next time_stride"  # positions among the time slices, before and after the step
    " values codes results"  # results are actions, or next states
    " each_value gradients"  # wanted if not 0
)
JOB = record(
    f"{_MODEL} {_TABLE} {_CHOICES} {_SCRATCH} {_ROWS}",
    "dt"
    " tolerance"  # in cells, on the error of one Runge-Kutta step
    " resolution"  # in cells, between the points of a path at which the level is checked
    " margin"
    " clearance"  # a level below this may hide a touch between two of those points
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
