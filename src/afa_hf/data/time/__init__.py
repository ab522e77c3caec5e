"""Clocks, durations, spacing and seasons."""
