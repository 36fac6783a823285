"""Many models at once: from a table or a grid, on every core, to a file or a DataFrame."""
