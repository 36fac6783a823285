"""The proved search for the best (Q1,Q2,R1,R2) rule. Start at `best_rule`."""
