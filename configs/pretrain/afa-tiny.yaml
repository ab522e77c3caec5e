# The run that made the shipped checkpoint: python training/pretrain.py configs/pretrain/afa-tiny.yaml runs/afa-tiny
seed: 0
earlier_cycles:
  - {steps: 7000, decay_steps: 3500}
  - {steps: 21000, decay_steps: 11000, archetype_share: 0.35}
steps: 22200
decay_steps: 12000  # longer than the last cycle, which therefore starts at a tenth of the rate
archetype_share: 0.35
batch_size: 64
learning_rate: 0.003
weight_decay: 0.02
model:
  hidden_size: 96
  intermediate_size: 256
  num_hidden_layers: 3
  num_attention_heads: 4
  context_length: 3072
