# Lets the targets of a series inform each other. Each window then holds all of them, so batches are smaller.
batch_size: 8
model:
  channel_mixing: true
