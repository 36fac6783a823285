"""Policies, the proved search for the best (Q1,Q2,R1) rule, and gaps."""
