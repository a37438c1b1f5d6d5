"""The records that the solver's kernels read.

A subsystem's values are float32 rows along its inner axis, padded to whole vectors. An `index`
holds a row's position along each of the other, outer axes, of which there is at least one. A band
is a few rows that follow each other along the last of those; it is cut into tiles, of which the
last may reach past it. What is computed there or in the padding is never used.
Velocities are in cells per second.
"""

from safefilter._native.memory import record

# An array over a subsystem's nodes and some cases, that leaves out the axes it does not depend on.
LOOKUP = record(
    "data"
    " strides row_stride"  # for each outer axis, and the last of those again
    " varies"  # whether it depends on the inner axis
    " cases"  # the offset of each case
    " second"  # from the velocity for a rising slope to that for a falling one; 0 if they are one
)

# One axis's share of the Hamiltonian.
TERM = record(
    "axis points stride periodic"
    " walled"  # whether a missing state drives it
    " carried"  # the offset of its share of a worker's `carried`
    " velocities"  # a LOOKUP with a case for each piece, control and disturbance, in that order
    " narrowed"  # for a term alone in its group: a LOOKUP of the worst over the admitted pieces
)

# Terms that share inputs. A piece is a box of their missing states, mostly one cell wide.
GROUP = record(
    "terms term_count pieces controls disturbances"
    " floors floor_count"  # for each neighbour, a LOOKUP of its least value on each piece
)

SUBSYSTEM = record(
    "outer_count shape width band_rows groups group_count"
    " flat"  # rows of the slope that is only rounding; infinite in the padding and past a tile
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
    " owner"  # the thread that it is meant for
    " claimed"  # the address of a counter of the steps in which a thread has taken it
    " source target",  # a stage's buffers
    "weight",  # of the stage's Euler step, against the values at the start of the step
)

PLAN = record(
    "tasks task_count order own_level"
    " started finished",  # the addresses of the counters that the threads share
    "dt level_slack",
)

# A term on the band in hand.
TRACK = record(
    "velocities band"  # a LOOKUP, and the offset of the band in it
    " backward forward"  # the slopes
    " pitch"  # from each row's slopes to the next's
)

# One thread's working memory.
WORKER = record(
    "plan number"
    " index row rows result"  # of the band in hand
    " first_row"  # from which on it has taken every row of this stage
    " carried"  # backward slopes that were found with one band and belong to a later one
    " tracks rate ghosts stencil sums floors"
)

GHOSTS = 3
