"""The paper's methods for choosing a rule, and its formulas for a rule's cost."""
