"""A seeded stress run: hard models, each solved, certified and re-proved in exact arithmetic."""
