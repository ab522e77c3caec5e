# The run that made the shipped checkpoint:
# python training/pretrain.py configs/pretrain/afa-small.yaml runs/afa-small --corpus DATA/corpus
seed: 0
start_from: afa-tiny
earlier_cycles:
  - {steps: 16400, decay_steps: 10400, archetype_share: 0.15}
  - {steps: 20000, decay_steps: 9000, archetype_share: 0.2}
steps: 21200
decay_steps: 6000  # longer than the last cycle, which therefore starts at a fifth of the rate
archetype_share: 0.2
batch_size: 64
learning_rate: 0.002
weight_decay: 0.02
warmup_steps: 50
width_floor: 0.015
bfloat16: true
passes: 2
band_factor: 1.06
corpus_share: 0.12
corpus: {eia_demand: 33, uk_grid: 7, cloud_microsoft: 22, nyc_weather: 9, chicago_transit: 14, us_gas: 15}
model:
  hidden_size: 96
  intermediate_size: 320
  num_hidden_layers: 4
  num_attention_heads: 4
  whole_history: true
  context_length: 1536
  max_windows: 64
