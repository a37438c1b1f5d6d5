"""The filter for several constraints at once, each with any number of rows."""
