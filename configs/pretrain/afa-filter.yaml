# The run that made the shipped checkpoint:
# python training/pretrain_denoiser.py configs/pretrain/afa-filter.yaml runs/afa-filter --corpus DATA/corpus
seed: 0
steps: 4800
decay_steps: 2640
rows: 8192
learning_rate: 0.007
weight_decay: 0.02
bf16: true
shapes:  # the rows of a record, those of a piece, and a weight
  - [1024, 128, 18]
  - [1024, 1024, 3]
  - [2048, 256, 4]
  - [256, 128, 6]
  - [32, 32, 2]
real_from: 3840
real_share: 0.5
real_files:
  eia_demand: 3
  uk_grid: 2
  cloud_microsoft: 2
  nyc_weather: 4
  hydrology: 3
  chicago_transit: 0.7
  retail_counts: 0.3
  us_gas: 0.5
  commodities: 0.5
model:
  hidden_size: 64
  intermediate_size: 128
  num_hidden_layers: 3
  num_attention_heads: 2
