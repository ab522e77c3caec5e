"""The fitted state estimator's parts: its state space, Kalman recursion, reweighting and smoothing."""
