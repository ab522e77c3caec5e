"""Pretrain a forecaster on synthetic series. Run the same command again to resume.

python training/pretrain.py configs/pretrain/afa-tiny.yaml runs/afa-tiny
"""

import argparse
from pathlib import Path

import torch
import yaml

from afa_hf.training.pretraining import PretrainingRun, pretrain

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("config", type=Path, help="a YAML file with the fields of PretrainingRun")
parser.add_argument("folder", type=Path, help="where the run's state and the finished model go")
args = parser.parse_args()

torch.set_flush_denormal(True)  # faded keys make tiny numbers, which CPUs handle slowly
pretrain(PretrainingRun(**yaml.safe_load(args.config.read_text())), args.folder)
