"""Training a forecaster on a user's series."""
