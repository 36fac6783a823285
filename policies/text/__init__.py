"""Results in words and tables, as they are printed and as a notebook shows them."""
