"""What runs online, for tables, filters and environments alike: look-ups and motion."""
