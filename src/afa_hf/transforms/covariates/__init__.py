"""Covariates whose effects are learned from each series' own history: their records, features and regression."""
