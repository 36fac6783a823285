"""The kinds of policy: rules, tables and functions."""
