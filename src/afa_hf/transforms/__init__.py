"""What is done to a series before a model reads it, and undone on the model's answer."""
