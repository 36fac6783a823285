"""The files that users keep, each both read and written: models, policies and certificates."""
