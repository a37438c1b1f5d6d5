"""The online kernels. They serve every problem: its expressions reach them as tapes."""
