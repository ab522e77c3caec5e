"""Fast ways to compute attention: tiles in plain PyTorch, and the compiled CPU kernel."""
