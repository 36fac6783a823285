"""Rounding, double-double numbers, proved intervals, and compiling."""
