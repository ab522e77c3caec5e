"""The state estimator on records whose noise changes halfway, with `adaptive_noise` and without.

First, for each seed, estimators are fitted to 4 records of constant noise and scored on 16 others for each case.
Then they are fitted to the one record that they filter, as by `afa filter --fit`, on 4 records for each seed.
Coverage is that of the 90% band, in percent. Errors are squared errors after the change, over those of statsmodels'
Kalman filter with the true model, which is told every reading's noise and the outliers. Seeds from 1000 up were used
to choose the method's constants. Set OMP_NUM_THREADS=1.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from afa_hf import AFAForStateEstimation
from afa_hf.estimation.fitting import fit_estimator
from afa_hf.training.simulators import OSCILLATOR, RANDOM_WALK, LinearSDE, Simulation
from benchmarks.filtering import filters_classical as classical

RECORDS, FIT_RECORDS, LENGTH = 16, 4, 1600
CHANGE = LENGTH // 2
# The first rows are left out, since the filter starts from nothing.
STRETCHES = {"before": slice(10, CHANGE), "after": slice(CHANGE, None)}
STRETCHES |= {"first 10": slice(CHANGE, CHANGE + 10), "next 40": slice(CHANGE + 10, CHANGE + 50)}
HALF_BAND = 1.6449
# The system, and whether its readings are uneven, with a tenth of them missing.
SYSTEMS = {"walk": (RANDOM_WALK, False), "oscillator": (OSCILLATOR, True)}


class Case(NamedTuple):
    """Noises are deviations, as multiples of the system's own."""

    reading_before: float = 1.0
    reading_after: float = 1.0
    process_after: float = 1.0
    outlier_share: float = 0.0


CASES = {
    "constant": Case(),
    "deviation up 10": Case(reading_after=10),
    "deviation down 10": Case(reading_before=10),
    "variance up 10": Case(reading_after=10**0.5),
    "variance down 10": Case(reading_before=10**0.5),
    "constant, outliers": Case(outlier_share=0.03),
    "deviation up 10, outliers": Case(reading_after=10, outlier_share=0.03),
    "deviation down 10, outliers": Case(reading_before=10, outlier_share=0.03),
    "deviation up 3.6": Case(reading_after=3.6),  # halfway between two levels of the grid
    "deviation to a tenth": Case(reading_after=0.1),
    "process up 10": Case(process_after=10),
    "process down 10": Case(process_after=0.1),
}
OWN_RECORD_CASES = ("deviation up 10", "variance up 10")
FORMS = {"fixed": {"attention_type": "kalman"}, "adaptive": {"adaptive_noise": True}}
ATTENTION_FORMS = {"adaptive attention": {"attention_type": "isotropic", "adaptive_noise": True}}


@dataclass(frozen=True)
class ChangingSDE(LinearSDE):
    process_scale: np.ndarray  # (T,) of the deviation

    def discretise(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transition, cov = super().discretise(lags)
        return transition, cov * self.process_scale[:, None, None] ** 2


def simulate(name: str, case: Case, records: int, length: int, rng: np.random.Generator) -> tuple[Simulation, float]:
    """The records, and the squared error of the true Kalman filter on their second half."""
    (system, is_uneven), is_after = SYSTEMS[name], np.arange(length) >= length // 2
    system = ChangingSDE(**vars(system), process_scale=np.where(is_after, case.process_after, 1.0))
    run = system.simulate(records, length, rng, uneven=is_uneven)
    scale = np.where(is_after, case.reading_after, case.reading_before)
    scale = scale * np.where(rng.random(run.times.shape) < case.outlier_share, 15, 1)
    readings = run.signal + scale[..., None] * (run.readings - run.signal)
    run = replace(run, readings=np.where(rng.random(readings.shape) < 0.1 * is_uneven, np.nan, readings))
    best = classical.kalman(system, run, extra_var=system.reading_var * (scale**2 - 1))["filtered"]
    return run, np.mean((best - run.signal)[:, is_after] ** 2)


@torch.no_grad()
def whole(model: AFAForStateEstimation, values: torch.Tensor, times: torch.Tensor) -> dict:
    return {**model(values, past_times=times, return_loss=False), **model.smooth(values, past_times=times)}


def streamed(model: AFAForStateEstimation, values: torch.Tensor, times: torch.Tensor) -> dict:
    state, outputs = None, []
    for row in range(values.shape[1]):
        output, state = model.step(values[:, row], times[:, row], state)
        outputs.append(output)
    return {name: torch.stack([output[name] for output in outputs], 1) for name in outputs[0]}


def score(output: dict, run: Simulation, best_error: float) -> Iterator[dict]:
    for band, truth in {"filtered": run.signal, "smoothed": run.signal, "predicted": run.readings}.items():
        if band in output:
            error = output[band].numpy() - truth
            inside = np.where(np.isnan(error), np.nan, np.abs(error) < HALF_BAND * output[f"{band}_std"].numpy())
            row = {stretch: 100 * np.nanmean(inside[:, rows]) for stretch, rows in STRETCHES.items()}
            ratio = np.mean(error[:, CHANGE:] ** 2) / best_error if band == "filtered" else np.nan
            yield {"band": band, **row, "error": ratio}


def fitted_to_other_records(name: str, forms: dict, rng: np.random.Generator) -> Iterator[dict]:
    runs = {case: simulate(name, CASES[case], RECORDS, LENGTH, rng) for case in CASES}
    values = torch.tensor(np.concatenate([run.readings for run, _ in runs.values()]))
    times = torch.tensor(np.concatenate([run.times for run, _ in runs.values()]))
    training = simulate(name, CASES["constant"], FIT_RECORDS, LENGTH, rng)[0]
    for form, settings in forms.items():
        start = time.process_time()
        model = fit_estimator(training.readings, training.times, **settings)
        fitted = time.process_time()
        outputs = {form: whole(model, values, times)}
        seconds = {"fit": fitted - start, "run": time.process_time() - fitted}
        if form == "adaptive":
            outputs["adaptive step"] = streamed(model, values, times)
        for method, output in outputs.items():
            for index, (case, (run, best_error)) in enumerate(runs.items()):
                part = {key: x[index * RECORDS : (index + 1) * RECORDS] for key, x in output.items()}
                labels = {"fitted to": "other records", "case": case, "method": method}
                yield from (labels | row | seconds for row in score(part, run, best_error))


def fitted_to_own_record(name: str, forms: dict, rng: np.random.Generator) -> Iterator[dict]:
    for case in OWN_RECORD_CASES:
        run, best_error = simulate(name, CASES[case], FIT_RECORDS, LENGTH, rng)
        records = list(zip(torch.tensor(run.readings).split(1), torch.tensor(run.times).split(1), strict=True))
        for form, settings in forms.items():
            outputs = [whole(fit_estimator(*record, **settings), *record) for record in records]
            output = {key: torch.cat([each[key] for each in outputs]) for key in outputs[0]}
            labels = {"fitted to": "its own record", "case": case, "method": form}
            yield from (labels | row for row in score(output, run, best_error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--attention", action="store_true", help="score only adaptive noise under isotropic attention")
    args = parser.parse_args()
    fit_estimator(np.arange(12.0)[None, :, None], attention_type="kalman")  # loads the kernel
    rows = pd.DataFrame(
        {"system": name, "seed": seed} | row
        for measure in (fitted_to_other_records, fitted_to_own_record)[: 1 if args.attention else 2]
        for name in SYSTEMS
        for seed in args.seeds
        for row in measure(name, ATTENTION_FORMS if args.attention else FORMS, np.random.default_rng(seed))
    )

    for labels, part in rows.groupby(["fitted to", "band", "system"], sort=False):
        groups = part.groupby(["case", "method"], sort=False)
        table = groups[[*STRETCHES, "error"]].mean()
        sides = groups[["before", "after"]]
        table["lowest seed"], table["highest seed"] = sides.min().min(axis=1), sides.max().max(axis=1)
        print("\nFitted to {}; {} band; {}".format(*labels))
        print(table.round(1).assign(error=table["error"].round(3)).dropna(axis=1).to_string())
    print(f"\nSeconds to fit {FIT_RECORDS * LENGTH} rows, and to filter and smooth {len(CASES) * RECORDS * LENGTH}")
    print(rows[rows.method != "adaptive step"].groupby(["system", "method"])[["fit", "run"]].median().round(2))


if __name__ == "__main__":
    main()
