"""Look-ups and motion, as Python that is traced to machine code for the shape of a problem.

Every real number here is a vector of lanes. A routine knows a problem's operations and which axes
wrap around, but reads all numbers from a JOB record (see `layout.py`).
"""
