"""L-BFGS for PyTorch parameters, in coordinates that the caller scales to suit the objective."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor, nn

# The search ends when an iteration gains less, in nats for each reading. More would stop it on plateaus.
TOLERANCE = 2e-6
# With a value to beat, the search gives up once an iteration gains less than this share of what is still missing.
MIN_PROGRESS = 0.1


def minimise(
    objective: Callable[[], Tensor],
    parameters: list[nn.Parameter],
    basis: Tensor,
    *,
    max_evaluations: int,
    max_move: float,
    to_beat: float = math.inf,
) -> float:
    """Move `parameters` to the lowest value of `objective` that is found, and return that value.

    Args:
        basis: the moves that count as a step of 1: a size for each number in `parameters`, or the columns of a matrix.
            They should change the objective about equally, which L-BFGS would take many iterations to learn.
        max_move: how many such steps each coordinate may go. It keeps exponentials in range.
        to_beat: a result above this is of no use to the caller.
    """
    start = nn.utils.parameters_to_vector(parameters).detach()
    steps = basis.double().numpy()
    along = np.multiply if basis.ndim == 1 else np.matmul
    # The parameters become views of one array, so that moving them is one copy.
    nn.utils.vector_to_parameters(start, parameters)
    point = start.numpy()
    best = origin = point.astype(np.float64)
    lowest = previous = math.inf

    def evaluate(move: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest, previous, best
        point[:] = origin + along(steps, move)
        with torch.enable_grad():
            loss = objective()
            gradient = np.concatenate([each.numpy().ravel() for each in torch.autograd.grad(loss, parameters)])
        value = loss.item()
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return min(lowest, 1e6) + 1, np.zeros_like(move)  # sends the line search back
        if value < lowest:
            previous, lowest, best = lowest, value, point.copy()
        return value, along(steps.T, gradient)

    def stop_if_hopeless(intermediate_result: OptimizeResult) -> None:
        if previous - lowest < MIN_PROGRESS * (lowest - to_beat):
            raise StopIteration

    minimize(
        evaluate,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-max_move, max_move)] * len(origin),
        callback=stop_if_hopeless,
        options={"maxfun": max_evaluations, "maxcor": 30, "maxls": 6, "ftol": TOLERANCE},
    )
    point[:] = best
    for parameter in parameters:
        parameter.data = parameter.data.clone()  # checkpoints do not take tensors that share memory
    return lowest
