# Many series of the same variables, each read at its own times, as patients' charts are. Use it with --from scratch.
model:
  channel_mixing: true
  sparse_channels: true
  hidden_size: 48
  intermediate_size: 96
  num_hidden_layers: 2
  num_attention_heads: 2
max_steps: 2400
eval_steps: 400
learning_rate: 0.005
augment: false
validation: 0.05
holdout: 0.0
