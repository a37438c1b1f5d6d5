"""Turn Python functions into expressions, by running them on stand-ins for numbers."""
