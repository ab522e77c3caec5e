# The default size from scratch. Use with: afa train --from scratch --config configs/model/small.yaml
model:
  hidden_size: 64
  intermediate_size: 128
  num_hidden_layers: 2
  num_attention_heads: 4
