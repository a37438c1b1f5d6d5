"""The records that the filter's routine reads: a `Rule`, and one call's rows."""

from safefilter._native.memory import record
from safefilter._runtime.layout import job_layout

# Groups of plans. Each has a register for each input, and one for the holds, which are -1 in idle
# lanes.
PLANS = record("registers group_count")
DEMAND = record("plans steps", "first_stride clearance floor sink depth margin nudge may_leave")
FINITE_SET = record("values count")

JOB = job_layout(
    # Integers and addresses.
    "demands"  # TO_PASS, TO_COVER and TO_RESCUE
    " covering"  # which of them `covers` asks for
    " attacks"  # PLANS
    " first_steps"  # PLANS: each disturbance once
    " lowest highest"  # the controls' bounds
    " finite_sets"  # for each control that takes only listed values
    " mixable nearest goal_constants"
    " parts part_count"  # of a proof
    " limited",  # whether a margin or a rate was asked for, which a proof says nothing of
    # Reals.
    "plan_dt decay",
)
TO_PASS, TO_COVER, TO_RESCUE = range(3)

# What the routine is asked: `covers`, `admits`, the whole filter, or what it does with no plan.
COVER, JUDGE, FILTER, FALL_BACK = range(4)
