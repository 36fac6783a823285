"""Several sites: what each costs alone, a rule by which they share stock, and its search."""
