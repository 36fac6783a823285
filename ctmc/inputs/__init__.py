"""Checks of what users give, the limits on it, and the errors that they raise."""
