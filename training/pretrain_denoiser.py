"""Pretrain a denoiser. Run the same command again to resume. It also runs under `accelerate launch`.

python training/pretrain_denoiser.py configs/pretrain/afa-filter.yaml runs/afa-filter --corpus DATA/corpus
"""

import argparse
from pathlib import Path

import torch
import yaml
from accelerate import PartialState

from afa_hf.hub.output_folder import check_output_folder
from afa_hf.training.pretraining.denoiser_loop import STATE_FILE, DenoiserRun, pretrain_denoiser
from afa_hf.training.processes import on_main_process, prefers_cpu

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path, help="a YAML file with the fields of DenoiserRun")
    parser.add_argument("folder", type=Path, help="for the state of the run, and then the model")
    parser.add_argument("--corpus", type=Path, help="the folder of the run's real_files")
    parser.add_argument("--overwrite", action="store_true", help="replace a finished model in the folder")
    parser.add_argument(
        "--prefetch", type=int, nargs="?", const=1, default=0, help="further processes that prepare the batches"
    )
    args = parser.parse_args()
    PartialState(cpu=prefers_cpu())

    is_resumed = (args.folder / STATE_FILE).exists() and not (args.folder / "config.json").exists()
    on_main_process(check_output_folder, args.folder, resume=False, overwrite=args.overwrite or is_resumed)
    torch.set_flush_denormal(True)
    pretrain_denoiser(DenoiserRun(**yaml.safe_load(args.config.read_text())), args.folder, args.corpus, args.prefetch)
