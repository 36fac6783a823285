"""Transition graphs: as networkx objects, as data files, and as drawings."""
