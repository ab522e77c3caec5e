"""Adaptive Filter Attention for Hugging Face Transformers."""
