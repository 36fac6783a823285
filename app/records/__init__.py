"""From a hospital's records to a model: the rates, and what the doubt in them costs."""
