"""The search for the best (Q1,Q2,R1,R2) rule in a model that is not simple."""
