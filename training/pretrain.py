"""Pretrain a forecaster on synthetic series, and any real ones that its config names.
Run the same command again to resume. For several processes or GPUs, start it with `accelerate launch`.

python training/pretrain.py configs/pretrain/afa-base.yaml runs/afa-base --corpus DATA/corpus
"""

import argparse
from pathlib import Path

import torch
import yaml
from accelerate import PartialState

from afa_hf.errors import InputError
from afa_hf.hub.output_folder import check_output_folder
from afa_hf.training.pretraining import STATE_FILE, PretrainingRun, pretrain
from afa_hf.training.processes import on_main_process, prefers_cpu

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path, help="a YAML file with the fields of PretrainingRun")
    parser.add_argument("folder", type=Path, help="where the run's state and the finished model go")
    parser.add_argument("--overwrite", action="store_true", help="replace a finished model in the folder")
    parser.add_argument(
        "--prefetch", type=int, nargs="?", const=1, default=0, help="further processes that prepare the batches"
    )
    parser.add_argument(
        "--last-cycle-from", metavar="MODEL", help="the checkpoint that the earlier cycles gave; they are then skipped"
    )
    parser.add_argument("--corpus", type=Path, help="the folder of the real tables that the config names")
    args = parser.parse_args()
    PartialState(cpu=prefers_cpu())

    # A model's config is saved last, so weights without one are this run's own, from a save that was cut short.
    unfinished = (args.folder / STATE_FILE).exists() and not (args.folder / "config.json").exists()
    try:
        on_main_process(check_output_folder, args.folder, resume=False, overwrite=args.overwrite or unfinished)
    except InputError as error:
        raise SystemExit(error.message) from None

    torch.set_flush_denormal(True)  # faded keys make tiny numbers, which CPUs handle slowly
    run = PretrainingRun(**yaml.safe_load(args.config.read_text()))
    pretrain(run, args.folder, args.prefetch, args.corpus, args.last_cycle_from)
