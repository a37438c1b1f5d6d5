"""The rule of `reference.py`, as Python that is traced to machine code for a problem's shape.

Every real number is a vector of lanes. In `entry.py` the lanes are the caller's rows. Elsewhere one
row is in every lane, and the lanes try its plans, or its disturbances, side by side.
"""
