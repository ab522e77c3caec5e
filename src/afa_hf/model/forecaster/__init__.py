"""From readings to the forecaster's tokens, and from its hidden states to quantiles and paths."""
