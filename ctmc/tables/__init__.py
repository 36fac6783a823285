"""A system written out as arrays: its functions called on every state, and checked."""
