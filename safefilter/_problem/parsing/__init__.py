"""Read and write problem files, and parse the expressions in them."""
