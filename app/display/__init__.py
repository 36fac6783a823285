"""Results for people: words, tables, plots, graphs and pages."""
