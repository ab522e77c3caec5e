# For many series, or years of hourly readings. Use with: afa train --from scratch --config configs/model/medium.yaml
model:
  hidden_size: 128
  intermediate_size: 384
  num_hidden_layers: 4
  num_attention_heads: 4
