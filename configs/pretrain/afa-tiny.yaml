# The run that made the shipped checkpoint: python training/pretrain.py configs/pretrain/afa-tiny.yaml runs/afa-tiny
seed: 0
steps: 7000
decay_steps: 3500
batch_size: 64
learning_rate: 0.003
weight_decay: 0.02
model:
  hidden_size: 96
  intermediate_size: 256
  num_hidden_layers: 3
  num_attention_heads: 4
  context_length: 3072
