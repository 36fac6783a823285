"""The general engine: the optimum of any system."""
