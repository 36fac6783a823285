"""What ``qrgap paper`` writes: tables, figures and a summary."""
