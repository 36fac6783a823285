"""The 2023 paper, recomputed: its instances, its printed figures, its remarks and two studies."""
