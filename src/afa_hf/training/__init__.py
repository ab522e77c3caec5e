"""Training: `AFATrainer`, runs on a user's series that resume, and pretraining."""
