"""AFA beside the other filters that the papers describe, each on a system that suits that filter.

Whatever is learned is fitted to one set of records, and scored on another against the true signal. Errors are squared
errors over those of the first row, which is given the true model. Settings were chosen on seeds of 100 and above.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from afa_hf import AFAPipeline
from afa_hf.estimation.fitting import fit_estimator
from afa_hf.training.simulators import OSCILLATOR, Simulation
from benchmarks.filtering.denoiser_systems import run_filter
from benchmarks.yardsticks import systems
from benchmarks.yardsticks.filterformer import Filterformer
from benchmarks.yardsticks.kalman import kalman_estimates
from benchmarks.yardsticks.kalman_bucy import kalman_bucy
from benchmarks.yardsticks.kalman_layer import KalmanLayer
from benchmarks.yardsticks.lms_rls import best_predictor, lms, rls
from benchmarks.yardsticks.s4d import S4D
from benchmarks.yardsticks.training import learn_to_filter, learn_to_predict
from benchmarks.yardsticks.transformer_filter import transformer_filter
from benchmarks.yardsticks.zakai import zakai

LENGTH = 512
# Records, and readings in each. AFA's fit reads 8,192 rows at most, however many it is given.
TRAINING, TEST = (16, LENGTH), (32, LENGTH)
# LMS and RLS start each record knowing nothing, so they get long ones.
LONG_TRAINING, LONG_TEST = (4, 2048), (8, 2048)
BURN_IN = 100


class Budget(NamedTuple):
    """What a network is trained with."""

    records: int
    steps: int


# Each method's name, and how to get its estimates for the test records. The first is the reference.
Methods = dict[str, Callable[[], dict]]
Contest = tuple[Simulation, Simulation, Methods]  # with the training and the test records


def kalman_bucy_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    system = systems.DENSE_OSCILLATOR
    training, test = system.simulate(*TRAINING, rng), system.simulate(*TEST, rng)
    methods = {
        "Kalman, true model": partial(kalman_estimates, systems.in_steps(system), test.readings),
        "Kalman-Bucy, true model": partial(kalman_bucy, system, test.readings),
    }
    return training, test, methods


def zakai_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    training, test = systems.double_well(*TRAINING, rng), systems.double_well(*TEST, rng)
    grid = np.linspace(-3, 3, 201)
    solve = partial(zakai, systems.DOUBLE_WELL, test.readings, systems.DOUBLE_WELL_STEP, grid, np.exp(-(grid**2) / 2))
    return training, test, {"Zakai, true model": solve}


def transformer_filter_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    training, test = OSCILLATOR.simulate(*TRAINING, rng), OSCILLATOR.simulate(*TEST, rng)
    model = systems.in_steps(OSCILLATOR)
    methods = {"Kalman, true model": partial(kalman_estimates, model, test.readings)}
    for beta in (1, 10, 100, 1000):
        methods[f"Transformer Filter, beta {beta}"] = partial(transformer_filter, model, test.readings, beta)
    return training, test, methods


def filterformer_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    (test, model), (training, _) = systems.feedback(*TEST, rng), systems.feedback(budget.records, LENGTH, rng)
    methods = {"Kalman, true model": partial(kalman_estimates, model, test.readings)}
    return training, test, methods | trained_both_ways(Filterformer, training, test, budget.steps)


def lms_rls_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    (training, _), (test, model) = systems.drifting_tone(*LONG_TRAINING, rng), systems.drifting_tone(*LONG_TEST, rng)

    def tuned(method: Callable, setting: str, values: tuple[float, ...]) -> dict:
        candidates = [partial(method, taps=taps, **{setting: x}) for taps in (4, 8, 16, 32, 64) for x in values]
        best = best_predictor(candidates, training.readings, BURN_IN)
        print(f"{method.__name__} chose {best.keywords}")
        return best(test.readings)

    methods = {
        "Kalman, told each frequency": partial(kalman_estimates, model, test.readings),
        "LMS": partial(tuned, lms, "step_size", (0.001, 0.002, 0.005, 0.01, 0.02)),
        "RLS": partial(tuned, rls, "forgetting", (0.95, 0.97, 0.98, 0.99, 0.995)),
    }
    return training, test, methods


def s4d_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    system = systems.resonances()
    test, training = system.simulate(*TEST, rng), system.simulate(budget.records, LENGTH, rng)
    methods = {"Kalman, true model": partial(kalman_estimates, systems.in_steps(system), test.readings)}
    return training, test, methods | trained_both_ways(S4D, training, test, budget.steps)


def kalman_layer_contest(rng: np.random.Generator, budget: Budget) -> Contest:
    (test, model), (training, _) = systems.noise_bursts(*TEST, rng), systems.noise_bursts(budget.records, LENGTH, rng)
    # With the noise's mean variance it is the best of all linear filters.
    constant = model._replace(reading_cov=model.reading_cov.mean((0, 1)))
    methods = {
        "Kalman, told each reading's noise": partial(kalman_estimates, model, test.readings),
        "Kalman, told the mean noise": partial(kalman_estimates, constant, test.readings),
    }
    return training, test, methods | trained_both_ways(KalmanLayer, training, test, budget.steps)


CONTESTS = {
    "kalman_bucy": kalman_bucy_contest,
    "zakai": zakai_contest,
    "transformer_filter": transformer_filter_contest,
    "filterformer": filterformer_contest,
    "lms_rls": lms_rls_contest,
    "s4d": s4d_contest,
    "kalman_layer": kalman_layer_contest,
}


def trained_both_ways(network: type[torch.nn.Module], training: Simulation, test: Simulation, steps: int) -> Methods:
    return {
        f"{network.__name__}, trained on the signal": partial(
            learn_to_filter, network(), training.readings, training.signal, test.readings, steps
        ),
        f"{network.__name__}, trained on readings": partial(
            learn_to_predict, network(), training.readings, test.readings, steps
        ),
    }


def fitted_afa(training: Simulation, test: Simulation, adaptive_noise: bool = False) -> dict:
    model = fit_estimator(training.readings, training.times, adaptive_noise=adaptive_noise)
    print(f"AFA chose the {model.config.attention_type} form with {model.config.num_modes} modes")
    with torch.no_grad():
        output = model(torch.tensor(test.readings), past_times=torch.tensor(test.times))
    return {name: values.numpy() for name, values in output.items()}


def score(estimates: dict, signal: np.ndarray) -> dict[str, float]:
    errors = {name: (estimates[name] - signal)[:, BURN_IN:] for name in ("filtered", "predicted") if name in estimates}
    scores = {name: np.mean(error**2) for name, error in errors.items()}
    if "filtered_std" in estimates:
        scores["in 90% band"] = np.mean(np.abs(errors["filtered"]) < 1.645 * estimates["filtered_std"][:, BURN_IN:])
    return scores


def run_contest(name: str, seed: int, budget: Budget, pipeline: AFAPipeline) -> pd.DataFrame:
    torch.manual_seed(seed)
    training, test, methods = CONTESTS[name](np.random.default_rng(seed), budget)
    methods["AFA, fitted"] = partial(fitted_afa, training, test)
    methods["AFA, fitted with adaptive noise"] = partial(fitted_afa, training, test, adaptive_noise=True)
    methods["afa-filter"] = partial(run_filter, pipeline, test)
    rows = {}
    for method, estimate in methods.items():
        start = time.process_time()
        rows[method] = score(estimate(), test.signal) | {"CPU seconds": time.process_time() - start}
    table = pd.DataFrame.from_dict(rows, orient="index").loc[list(rows)]
    table[["filtered", "predicted"]] /= table[["filtered", "predicted"]].iloc[0]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--yardsticks", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--records", type=int, default=1024, help="on which each network is trained")
    parser.add_argument("--steps", type=int, default=1000, help="of training for each network")
    args = parser.parse_args()
    budget, pipeline = Budget(args.records, args.steps), AFAPipeline.from_pretrained("afa-filter")
    for name in args.yardsticks:
        print(f"\n{name}")
        tables = pd.concat([run_contest(name, seed, budget, pipeline) for seed in args.seeds])
        ranges = ["mean", "min", "max"]
        summary = tables.groupby(level=0, sort=False).agg(
            {"filtered": ranges, "predicted": ranges, "in 90% band": "mean", "CPU seconds": "median"}
        )
        print(summary.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)


if __name__ == "__main__":
    main()
