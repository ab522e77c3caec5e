"""How long `fit_estimator` takes, beside statsmodels and celerite2 fitting comparable models by maximum likelihood.

The libraries are told the model's form and start at the true period; `fit_estimator` has to find both. Times are
processor seconds, the median of `--repeats` fits. Errors are those of the smoothed signal, over the true Kalman
smoother's. Set OMP_NUM_THREADS=1.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from celerite2 import GaussianProcess, terms
from scipy.linalg import block_diag
from scipy.optimize import minimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

from afa_hf.estimation.fitting import fit_estimator
from afa_hf.training.simulators import RANDOM_WALK, LinearSDE, Simulation
from benchmarks.common import print_table
from benchmarks.filtering import filters
from benchmarks.filtering import filters_classical as classical

PERIOD, CYCLE_DECAY = 24.0, 0.01
FREQUENCY = 2 * np.pi / PERIOD
LEVEL_AND_CYCLE = LinearSDE(
    drift=block_diag([[0]], [[-CYCLE_DECAY, -FREQUENCY], [FREQUENCY, -CYCLE_DECAY]]),
    process_cov=np.diag([0.02, 0.1, 0.1]),
    readout=np.array([[1.0, 1, 0]]),
    reading_var=1.0,
    initial_cov=np.diag([25.0, 5, 5]),
    spacing=1.0,
)
# The system, the number of readings, and whether their times are uneven.
RECORDS = {
    "level": (RANDOM_WALK, 1000, False),
    "level and cycle": (LEVEL_AND_CYCLE, 1000, False),
    "level and cycle, uneven": (LEVEL_AND_CYCLE, 1000, True),
    "level and cycle, a year of hours": (LEVEL_AND_CYCLE, 8760, False),
}
# Times one fit for each request, in a process that imports another version of the package.
WORKER = """import pickle, sys, time
from afa_hf.training.estimator import fit_estimator
while sys.stdin.buffer.peek():
    readings, times, attention_type = pickle.load(sys.stdin.buffer)
    start = time.process_time()
    fit_estimator(readings, times, attention_type=attention_type)
    print(time.process_time() - start, flush=True)"""


def afa(run: Simulation, attention_type: str | None) -> Callable[[], np.ndarray]:
    """Like the next two, it fits a model and returns a function that smooths with it."""
    model = fit_estimator(run.readings, run.times, attention_type=attention_type)
    return lambda: model.smooth(torch.tensor(run.readings), past_times=torch.tensor(run.times)).smoothed.numpy()


def unobserved_components(run: Simulation, has_cycle: bool) -> Callable[[], np.ndarray]:
    cycle = dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle"), has_cycle)
    model = UnobservedComponents(run.readings.ravel(), level=True, stochastic_level=True, irregular=True, **cycle)
    step_var = np.diff(run.readings.ravel()).var()
    start = [step_var / 3, step_var / 30, *([step_var / 30, FREQUENCY, 0.97] if has_cycle else [])]
    result = model.fit(start, maxiter=200, disp=False, return_params=True)
    return lambda: model.smooth(result).smoother_results.smoothed_forecasts


def celerite(run: Simulation, has_cycle: bool) -> Callable[[], np.ndarray]:
    """A damped random walk and a damped cycle: the kernels of the estimator's modes."""
    times, values = run.times.ravel(), run.readings.ravel()

    def process(logs: np.ndarray) -> GaussianProcess:
        noise_var, level_var, level_decay, *cycle = np.exp(logs)
        kernel = terms.RealTerm(a=level_var, c=level_decay)
        if cycle:
            kernel += terms.ComplexTerm(a=cycle[0], b=0, c=cycle[1], d=cycle[2])
        return GaussianProcess(kernel, t=times, mean=values.mean(), diag=noise_var)

    step_var = np.diff(values).var()
    start = np.log([step_var / 3, values.var(), 0.003, *([step_var, 0.03, FREQUENCY] if has_cycle else [])])
    bounds = [(each - 10, each + 10) for each in start]
    result = minimize(lambda logs: -process(logs).log_likelihood(values), start, method="L-BFGS-B", bounds=bounds)
    return lambda: process(result.x).predict(values)


def timed(repeats: int, fit: Callable, *arguments: object) -> tuple[float, Callable[[], np.ndarray]]:
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        smooth = fit(*arguments)
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), smooth


def beside_libraries(repeats: int) -> None:
    rows = []
    for name, (system, length, is_uneven) in RECORDS.items():
        run = system.simulate(1, length, np.random.default_rng(0), uneven=is_uneven)
        best = np.mean((classical.kalman(system, run)["smoothed"] - run.signal) ** 2)
        has_cycle = system is LEVEL_AND_CYCLE
        methods = {"AFA": (afa, None), "AFA, kalman": (afa, "kalman"), "celerite2": (celerite, has_cycle)}
        if not is_uneven:
            methods["statsmodels"] = (unobserved_components, has_cycle)
        for method, (fit, option) in methods.items():
            seconds, smooth = timed(repeats, fit, run, option)
            error = np.mean((smooth().ravel() - run.signal.ravel()) ** 2) / best
            rows.append({"record": name, "method": method, "seconds": seconds, "error ratio": error})
    print_table(rows)


def beside_version(source: str, repeats: int) -> None:
    """The records above with the default form, and those of filters.py with the forms that it fits."""
    cases = [
        (name, system.simulate(1, length, np.random.default_rng(0), uneven=is_uneven), None)
        for name, (system, length, is_uneven) in RECORDS.items()
    ]
    forms = [(name, "isotropic") for name in filters.SYSTEMS if name != "volatility"]
    for name, form in (*forms, ("rotation", "radial_tangential")):
        cases.append((name, filters.simulate(name, np.random.default_rng(0)), form))
    command, environment = [sys.executable, "-W", "ignore", "-c", WORKER], os.environ | {"PYTHONPATH": source}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as worker:

        def other_version(run: Simulation, form: str | None) -> float:
            pickle.dump((run.readings, run.times, form), worker.stdin)
            worker.stdin.flush()
            return float(worker.stdout.readline())

        other_version(warm_up_record(), "isotropic")
        rows = []
        for name, run, form in cases:
            theirs, ours = other_version(run, form), timed(repeats, afa, run, form)[0]
            rows.append({"record": name, "form": form, "other": theirs, "this": ours, "ratio": theirs / ours})
    print_table(rows)


def warm_up_record() -> Simulation:
    """A first fit loads the kernels, and builds them if they are not cached."""
    return RANDOM_WALK.simulate(1, 12, np.random.default_rng(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--beside", metavar="SRC", help="compare with the afa_hf in this folder, not the libraries")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    afa(warm_up_record(), "isotropic")
    if args.beside:
        beside_version(args.beside, args.repeats)
    else:
        beside_libraries(args.repeats)


if __name__ == "__main__":
    main()
