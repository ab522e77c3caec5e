"""Fast ways to compute attention: the compiled kernel and small tiles for a CPU, large tiles for an accelerator."""
