# A first look, in under a minute.
max_steps: 100
eval_steps: 25
patience: 2
