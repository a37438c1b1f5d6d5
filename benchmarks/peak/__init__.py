"""A kernel that does nothing but multiply and add, to measure the processor's arithmetic peak."""

CHAINS = 12
