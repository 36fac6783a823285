"""Drugs that share a store: the best split into shelves, and bounds on every policy."""
