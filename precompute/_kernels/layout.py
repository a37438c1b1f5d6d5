"""The records that the solver's kernels read.

A subsystem's values are float32 rows along its inner axis, padded to whole vectors. An `index`
holds a row's position along each of the other, outer axes, of which there is at least one. A band
is a few rows that follow each other along the last of those. Velocities are in cells per second.
"""

from safefilter._native.memory import record

# An array over a subsystem's nodes and some cases, that leaves out the axes it does not depend on.
LOOKUP = record(
    "data"
    " strides"  # for each outer axis
    " varies"  # whether it depends on the inner axis
    " cases"  # the offset of each case
    " second"  # from the velocity for a rising slope to that for a falling one; 0 if they are one
)

# One axis's share of the Hamiltonian.
TERM = record(
    "axis points stride periodic"
    " walls"  # if not 0: for each side, a factor for the slope at each node
    " velocities"  # a LOOKUP with a case for each piece, control and disturbance, in that order
    " narrowed"  # for a term alone in its group: a LOOKUP of the worst over the admitted pieces
)

# Terms that share inputs. A piece is a box of their missing states, mostly one cell wide.
GROUP = record(
    "terms term_count pieces controls disturbances"
    " floors floor_count"  # for each neighbour, a LOOKUP of its least value on each piece
)

SUBSYSTEM = record(
    "outer_count shape points periodic width band_rows groups group_count"
    " buffers",  # the values, then one array for each intermediate stage
    "lowest",  # a bound that keeps extrapolation from running away
)

# target[targets[i]] is the least of source[corners[i, :] + others[:]].
PROJECTION = record("source target targets corners corner_count others other_count")

PROJECT, STAGE, COPY = range(3)
TASK = record(
    "kind subject first last"
    " after"  # how many of the step's tasks must be finished before this one starts
    " peers"  # how many tasks may run side by side, this one among them
    " claimed"  # the address of a counter of the steps in which a thread has taken it
    " source target",  # a stage's buffers
    "weight",  # of the stage's Euler step, against the values at the start of the step
)

PLAN = record(
    "tasks task_count thread_count order own_level"
    " started finished",  # the addresses of the counters that the threads share
    "dt level_slack",
)

# One thread's working memory.
WORKER = record(
    "plan number"
    " index rows"  # of the band in hand
    " rate extended ghosts stencil sums floors"
)

GHOSTS = 3
