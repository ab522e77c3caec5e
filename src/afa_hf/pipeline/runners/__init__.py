"""A runner for each model. It batches prepared requests, and answers each at the times that it asks about.

A runner uses its model only through `config`, `device`, `train`, `eval` and calling it.
"""
