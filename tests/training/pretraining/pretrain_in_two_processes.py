"""Runs both pretraining scripts on the recipes in a folder, in two processes that meet over gloo.

python pretrain_in_two_processes.py FOLDER
"""

import os
import runpy
import sys
from pathlib import Path

import torch
import torch.distributed as dist

import afa_hf.training.pretraining  # noqa: F401  # forking then spares each process the imports

SCRIPTS = Path(__file__).parents[3] / "training"


def work(rank):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    dist.init_process_group("gloo", store=dist.FileStore("store", 2), rank=rank, world_size=2)
    for name in ("pretrain", "pretrain_denoiser"):
        sys.argv = [name, f"{name}.yaml", f"two/{name}", "--corpus", "."]
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    dist.destroy_process_group()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
