"""The online kernels, which serve every problem: they leave its arithmetic to its routines."""
