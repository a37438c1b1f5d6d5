"""The parts of the online kernels that are compiled for the shape of a problem.

Each routine takes the address of a JOB, a number, and the address of some states' registers. It
knows a problem's operations and which axes wrap around, but reads all numbers from the JOB.
"""
