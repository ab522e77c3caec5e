"""AFA against rotary attention and against none, in the pretrained filter's network, on records of growing length.

All are trained on the same batches of synthetic records of 256 rows. They are scored on the last 8,192 readings of the
real series of `gaps.py` that have so many, with spikes. The tokens are made once from the whole stretch, so that only
the attention differs: the network runs over them in chunks of 1, 4 or 32 times its training length.
"""

import time

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from afa_hf import AFAConfig, AFAForDenoising
from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.model.denoiser.denoiser_inputs import scale_records
from afa_hf.model.denoiser.denoiser_kernel import tokenize_readings
from afa_hf.training.pretraining.denoiser_batches import map_tensors
from afa_hf.training.pretraining.denoiser_loop import DenoiserRun, DenoiserTask
from afa_hf.training.pretraining.loop import train_side_by_side
from benchmarks.common import argument_parser, print_table
from benchmarks.filtering.gaps_series import Case, load_cases

TRAINING_LENGTH, MULTIPLES = 256, (1, 4, 32)
NETWORK = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 3, "num_attention_heads": 2}
VARIANTS = ("isotropic", "rotary", "none")


class NoAttention(nn.Module):
    def forward(self, hidden_states: Tensor, *_: Tensor, **__: bool) -> tuple[Tensor, None]:
        return torch.zeros_like(hidden_states), None


def build(variant: str, seed: int) -> AFAForDenoising:
    torch.manual_seed(seed)
    model = AFAForDenoising(AFAConfig(**NETWORK, attention_type="rotary" if variant == "rotary" else "isotropic"))
    if variant == "none":
        for layer in (*model.network.causal.layers, *model.network.two_sided.layers):
            layer.attention, layer.attention_norm = NoAttention(), nn.Identity()
    return model


def train(run: DenoiserRun) -> dict[str, AFAForDenoising]:
    tasks = {variant: DenoiserTask(run) for variant in VARIANTS}
    for variant, task in tasks.items():
        task.model = build(variant, run.seed)
    train_side_by_side(list(tasks.values()), DenoiserTask(run))
    return {variant: task.model for variant, task in tasks.items()}


@torch.inference_mode()
def score(case: Case, models: dict[tuple[str, int], AFAForDenoising]) -> list[dict]:
    times, values = torch.tensor(case.seconds)[None], torch.tensor(case.readings(spiky=True))[None, :, None]
    cycles = [cycle for cycle in (DAY, WEEK, YEAR) if cycle >= 2 * np.median(np.diff(case.seconds))][:2]
    records, layout = scale_records(values, past_times=times, season_length=torch.tensor([cycles]))
    tokens, seen = tokenize_readings(records, times.device), ~case.hidden
    linear = np.abs(np.interp(case.seconds, case.seconds[seen], case.truth[seen]) - case.truth)[case.hidden].mean()
    rows = []
    for multiple in MULTIPLES:
        length = multiple * TRAINING_LENGTH
        chunks = map_tensors(lambda field, length=length: field[0].unflatten(0, (-1, length)), tokens)
        for (variant, seed), model in models.items():
            if variant == "none" and multiple > 1:  # its rows do not meet, so the length changes nothing
                continue
            start = time.process_time()
            relative = model.network(chunks).smoothed.view(1, -1)
            row = {"variant": variant, "multiple": multiple, "seed": seed, "seconds": time.process_time() - start}
            smoothed = layout.restore_units(tokens.two_sided.center + tokens.two_sided.unit * relative).numpy().ravel()
            rows.append(row | {"log error": np.log(np.abs(smoothed - case.truth)[case.hidden].mean() / linear)})
    return rows


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--steps", type=int, default=480)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--bf16", action="store_true", help="train with matrices in bfloat16")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    models = {}
    for seed in args.seeds:
        shapes = [[TRAINING_LENGTH, TRAINING_LENGTH, 1]]
        run = DenoiserRun(args.steps, args.steps * 2 // 3, seed=seed, rows=2048, shapes=shapes, bf16=args.bf16)
        models |= {(variant, seed): model for variant, model in train(run).items()}

    cases = load_cases(args.data, args.split, 1, TRAINING_LENGTH * MULTIPLES[-1])
    rows = pd.DataFrame([row for case in cases for row in score(case, models)])
    by_seed = np.exp(rows.pivot_table("log error", ["variant", "multiple"], "seed"))
    print(f"{len(cases)} series: MAE at the hidden readings over linear interpolation's, for each seed")
    seconds = rows.groupby(["variant", "multiple"]).seconds.mean()
    print_table(by_seed.assign(mean=by_seed.mean(axis=1), seconds=seconds).reset_index())


if __name__ == "__main__":
    main()
