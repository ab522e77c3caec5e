"""The state estimator beside classical filters and softmax attention, on systems whose true signal is known.

Whatever is learned sees only the noisy readings of one set of records, and is scored on another.
Settings were chosen on seeds of 100 and above.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from afa_hf.estimation.fitting import fit_estimator
from afa_hf.training import simulators
from afa_hf.training.simulators import LinearSDE, Simulation
from benchmarks.filtering import filters_classical as classical
from benchmarks.filtering.filters_learned import PaperLayer, SoftmaxAttention, train_and_predict

RECORDS, LENGTH, BURN_IN = 128, 50, 10
OUTLIER_SHARE, OUTLIER_DEVIATION = 0.1, 10.0
SYSTEMS = {
    "oscillator": simulators.OSCILLATOR,
    "uneven": simulators.OSCILLATOR,
    "outliers": simulators.OSCILLATOR,
    "walk": simulators.RANDOM_WALK,
    "velocity": simulators.VELOCITY,
    "rotation": simulators.NoisyRotation(),
    "switching": simulators.Switching(),
    "volatility": simulators.StochasticVolatility(),
}


def simulate(name: str, rng: np.random.Generator) -> Simulation:
    run = SYSTEMS[name].simulate(RECORDS, LENGTH, rng, **({"uneven": True} if name == "uneven" else {}))
    return run.with_outliers(OUTLIER_SHARE, OUTLIER_DEVIATION, rng) if name == "outliers" else run


def given_the_model(name: str, run: Simulation, rng: np.random.Generator) -> Iterator[tuple[str, dict]]:
    """The first is the reference of the ratios."""
    system = SYSTEMS[name]
    if name == "outliers":
        yield "Kalman, told the outliers", classical.kalman(system, run, OUTLIER_DEVIATION**2 * run.is_outlier)
        # With the noise's total variance it is the best of all linear filters.
        yield "Kalman, not told", classical.kalman(system, run, OUTLIER_DEVIATION**2 * OUTLIER_SHARE)
    elif isinstance(system, LinearSDE):
        yield "Kalman", classical.kalman(system, run)
    elif name == "rotation":
        yield "extended Kalman", classical.extended_kalman(system, run)
        yield "particle", classical.particles_for_rotation(system, run, rng)
    elif name == "switching":
        yield "HMM", classical.hidden_markov(system, run)
    else:
        yield "particle", classical.particles_for_volatility(system, run, rng)


def afa(training: Simulation, test: Simulation, attention_type: str | None) -> Iterator[tuple[str, dict]]:
    start = time.process_time()
    model = fit_estimator(training.readings, training.times, attention_type=attention_type)
    facts = {"fit seconds": time.process_time() - start, "modes": model.config.num_modes}
    learned = model.describe()
    facts |= {"decay": 1 / learned["decay_time"][0], "frequency": 2 * np.pi / learned["period"][0]}
    readings, times = torch.tensor(test.readings), torch.tensor(test.times)
    with torch.no_grad():
        batch = model(readings, past_times=times)
    recurrent = {**model.step(readings, times)[0], **model.smooth(readings, past_times=times)}
    method = f"AFA {attention_type or 'default'}"
    facts["attends"] = int(model.config.attention_type != "kalman")
    yield method, {name: x.numpy() for name, x in batch.items()} | facts
    if attention_type:
        yield f"{method}, step", {name: x.numpy() for name, x in recurrent.items()}


def methods(name: str, seed: int, fit_baselines: bool) -> tuple[Simulation, list[tuple[str, dict]]]:
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    training, test = simulate(name, rng), simulate(name, rng)
    results = list(given_the_model(name, test, rng))
    if name == "volatility":
        # A linear filter needs readings of the signal itself: E log chi^2 = -1.27.
        training, test = (replace(run, readings=np.log(run.readings**2) + 1.27) for run in (training, test))
    results += [*afa(training, test, None), *afa(training, test, "isotropic")]
    if name == "rotation":
        results += afa(training, test, "radial_tangential")
    if fit_baselines:
        channels = test.readings.shape[-1]
        results += [
            ("softmax, 1 layer", train_and_predict(SoftmaxAttention(channels, LENGTH, 1), training, test)),
            ("softmax, 2 layers", train_and_predict(SoftmaxAttention(channels, LENGTH, 2), training, test)),
            ("Kalman by EM", classical.kalman_by_em(training.readings, test.readings)),
            ("rolling median", classical.rolling_median(training, test.readings)),
        ]
        if name in ("oscillator", "outliers", "velocity"):
            results.append(("paper's layer alone", train_and_predict(PaperLayer(channels), training, test)))
    return test, results


def score(estimates: dict, signal: np.ndarray) -> dict:
    scores = {name: value for name, value in estimates.items() if isinstance(value, int | float)}
    for name in ("filtered", "predicted", "smoothed"):
        if name in estimates:
            errors = (estimates[name] - signal)[:, BURN_IN:]
            scores[name] = np.mean(errors**2)
            if f"{name}_std" in estimates and name != "predicted":
                scores[f"{name} in band"] = np.mean(np.abs(errors) < 1.645 * estimates[f"{name}_std"][:, BURN_IN:])
    return scores


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}", table.to_string(float_format="{:.4f}".format, na_rep=""), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--baseline-seeds", nargs="*", type=int, help="fit the baselines on these seeds only")
    args = parser.parse_args()
    for name in args.systems:
        tables = []
        for seed in args.seeds:
            test, results = methods(name, seed, args.baseline_seeds is None or seed in args.baseline_seeds)
            scores = [{"method": method, **score(estimates, test.signal)} for method, estimates in results]
            table = pd.DataFrame(scores).set_index("method")
            for kind in table.columns.intersection(["filtered", "predicted", "smoothed"]):
                table[f"{kind} ratio"] = table[kind] / table[kind].iloc[0]
            show(f"{name}, seed {seed}", table)
            tables.append(table)
        show(f"{name}, mean over seeds", pd.concat(tables).groupby("method", sort=False).mean())


if __name__ == "__main__":
    main()
