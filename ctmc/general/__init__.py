"""The general engine: the chain of any policy in any system, and its proved cost."""
