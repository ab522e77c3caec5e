"""Metrics, naive baselines and backtests."""
