"""The records that these routines read."""

from safefilter._native.memory import record

# The address of `enclosures.run` for its form, and then those of its `Figures`.
SYSTEM = record("code substeps low high speed_limits slack seconds constants")
FOLLOW = record("system controls boxes results")

CELLS = record("size stride", "low high width count")  # one axis of a lattice. Strides are in bytes
BITMAP = record("bits axes")
MARGIN_BITS = 64  # before each row's first cell
STRIP = 32  # the most cells of a row that one look-up answers for
