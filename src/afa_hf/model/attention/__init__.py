"""Adaptive Filter Attention itself: the dynamics, each form, and the layer that holds them."""
