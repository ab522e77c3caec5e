# Two machines of four GPUs that share the output folder.
# Launch on each, with its own --machine_rank and with --main_process_ip set to the address of machine 0.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 8 # over all machines
gpu_ids: all
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: "no"
