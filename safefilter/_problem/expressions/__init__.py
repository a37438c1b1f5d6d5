"""The expression graph, its functions, and its evaluation on numbers and on intervals."""
