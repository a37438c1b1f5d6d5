"""The solver's kernels. They serve every problem: the dynamics reach them as tables."""
