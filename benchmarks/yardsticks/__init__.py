"""Other filters to measure AFA by, one to a file. `benchmarks/filtering/filters_yardsticks.py` runs them all.

Shapes: B records, T readings, C channels, N states. A filter returns its estimates of the signal by name, each
(B, T, C): `filtered` uses the readings up to and including each one, and `predicted` only those before it.
"""
