# For large files. Add a size from configs/model with a second --config.
max_steps: 5000
batch_size: 64
eval_steps: 250
patience: 6
