"""Fitting a state estimator to a record."""
