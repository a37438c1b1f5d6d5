"""The records that the joint search reads and writes."""

import numpy as np

from safefilter._native.memory import record

CONSTRAINT = record(
    "job"  # its own filter's, with the rows as its states
    " count"  # of rows
    " bank"  # registers for each vector of rows: the states, and then the value's gradient
)
END = record("control", "settle period chunk")  # `chunk` is the seconds to integrate at once

# What to search for.
QUESTION = record(
    "demand"  # TO_PASS, TO_COVER or TO_RESCUE, of each constraint's own rule
    " lead"  # 1 if `action` is held for `dt` before the plans begin
    " groups group_count width"  # a register for each control, NaN for `action`, and one for holds
    " script"  # if not 0, a control for each step, in place of the held one
    " ends end_count first_end"
    " least most",  # the steps after which a plan may end, and must
    "first_seconds",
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
STEPS, END_USED, BLAME = range(3)
# The report of a look: the least value and its row, the least level and the gravest status.
VALUE, LOWEST_ROW, LEVEL, STATUS = range(4)
MOST_ROWS = 1 << 24  # a row is reported as its number, plus this times its constraint's

LOOK, FIND = range(2)

SOFTNESS = 2.0  # cells of depth over which a row's say in the feedback falls by e
CLOSURE = 0.25  # cells within which a loop must return
