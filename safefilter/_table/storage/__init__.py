"""A table's HDF5 file. Nothing here imports `Table`."""
