"""The built-in systems: each one's keys, and its description as a `System`."""
