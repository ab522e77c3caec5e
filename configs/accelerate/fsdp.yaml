# Weights and optimiser state sharded over the GPUs of one machine, for a model too large to copy to each.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
num_machines: 1
num_processes: 2
# FSDP's mixed precision would round the times and the frequencies too.
mixed_precision: "no"
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_transformer_layer_cls_to_wrap: AFALayer
  fsdp_reshard_after_forward: true
  # The finished checkpoint is taken from a save, which must therefore hold whole weights.
  fsdp_state_dict_type: FULL_STATE_DICT
  fsdp_cpu_ram_efficient_loading: false
  fsdp_offload_params: false
