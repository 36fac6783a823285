"""The (Q1,Q2,R1) rule, and the proved search for the best one."""
