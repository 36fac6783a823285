"""Chains with two phases and one order in transit, with no table of all states."""
