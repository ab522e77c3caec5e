"""Scores of forecasts, and the naive rules that they are compared with."""
