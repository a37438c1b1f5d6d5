"""The records that the joint search reads and writes."""

import numpy as np

from safefilter._native.memory import record

CONSTRAINT = record(
    "job"  # its own filter's, with the rows as its states
    " count"  # of rows
    " calm"  # the disturbance nearest zero
    " bank"  # registers for each vector of rows: the states, the gradient and the clearance
)
# The chunks are the seconds to integrate at once, while an end settles and while it repeats.
END = record("control", "settle period early_chunk late_chunk")

# What to search for.
QUESTION = record(
    "demand"  # TO_PASS, TO_COVER or TO_RESCUE, of each constraint's own rule
    " lead"  # 1 if `action` is held for `dt` before the plans begin
    " groups group_count width"  # a register for each control, NaN for `action`, and one for holds
    " script"  # if not 0, a control for each step, in place of the held one
    " ends end_count first_end"
    " least most",  # the steps after which a plan may end, and must
    "first_seconds"
    " strength"  # the share of the worst disturbance that each row meets
    " lenient",  # 1 if a row that lacks the clearance need only come no closer than it is
)
_FIXED = record(
    "constraints action candidates candidate_count"
    " scores path"  # registers: one for each candidate, and one for each control of each step
    " found report",  # written: the controls of the plan's steps, and the numbers below
    "dt plan_dt",
)
SEARCH = np.dtype(QUESTION.descr + _FIXED.descr)
# The report of a search: the steps of its plan, or of the one that lasted longest; the plan's end;
# and the first row that stopped any plan.
# The report of a look: the least value, its row, and the gravest status.
REPORT_SIZE = 3
MOST_ROWS = 1 << 24  # a row is reported as its number, plus this times its constraint's

LOOK, FIND = range(2)

SOFTNESS = 2.0  # cells of depth over which a row's say in the feedback falls by e
CLOSURE = 0.25  # cells within which a loop must return
# To come no closer is to lose at most SLIP of a gap, which is about a prediction's error. Within
# LAST of a gap only rounding is allowed, or small steps could add up to a touch.
SLIP, LAST, ROUNDING = 0.02, 0.25, 1e-9
