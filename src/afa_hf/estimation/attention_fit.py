"""Fits an estimator's attention to a system that is already fitted."""

import math

import torch
from torch import Tensor, nn

from afa_hf.estimation.optimiser import minimise
from afa_hf.model.estimator.attention_inputs import AttentionInputs
from afa_hf.model.estimator.kalman_filter import Readings, matvec, with_tracked_noise
from afa_hf.model.estimator.kalman_kernel import filter_loss, filter_track
from afa_hf.model.modeling_estimation import AFAForStateEstimation

MAX_EVALUATIONS = 25
# Radial-tangential attention costs several times as much for each row. So it is fitted to fewer.
MAX_POLAR_ROWS = 2560
# Steps that change the loss about equally.
STEP_SIZES = {
    "value_map": 1.2,
    "log_process_var": 4.0,
    "log_residual_scale": 4.0,
    "log_extra_sharpness": 10.0,
    "step_logit": 16.0,
    "gate_logit": 4.0,
}
MAX_MOVE = 2.0


@torch.no_grad()
def fit_attention(model: AFAForStateEstimation, windows: Readings, *, only_if_better: bool = False) -> bool:
    """Returns whether the attention predicts `windows` better than the recurrent form.

    With `only_if_better`, the fit is abandoned as soon as that is out of reach.
    """
    assert model.reweighting is not None
    system = model._system()
    system = system._replace(**{name: x.detach() for name, x in system._asdict().items() if x is not None})
    if system.is_polar:
        windows = _thinned(windows, MAX_POLAR_ROWS // windows.lags.shape[1])
    track = filter_track(system, windows)
    inputs = AttentionInputs(with_tracked_noise(system, track), windows, track)
    model.reweighting.load_state_dict(model.reweighting.initial_values(*_gain_and_token_var(inputs)))

    named = {name: parameter for name, parameter in model.named_parameters() if not name.startswith("system.")}
    parameters = list(named.values())
    start, count = nn.utils.parameters_to_vector(parameters), windows.observed.sum()

    def objective() -> Tensor:
        # A weak prior at the start keeps the weights robust where the readings hold no outlier to learn from.
        prior = (nn.utils.parameters_to_vector(parameters) - start).square().sum() / (2 * count)
        return model._attention_loss_on(inputs) + prior

    recurrent_loss = filter_loss(system, windows).item()
    lowest = minimise(
        objective,
        parameters,
        _basis(named),
        max_evaluations=MAX_EVALUATIONS,
        max_move=MAX_MOVE,
        to_beat=recurrent_loss if only_if_better else math.inf,
    )
    return lowest < recurrent_loss


def _thinned(windows: Readings, count: int) -> Readings:
    """At most `count` of the windows that hold a reading, evenly spread."""
    filled = windows.observed.flatten(1).any(1).nonzero()[:, 0]
    chosen = filled[torch.linspace(0, len(filled) - 1, min(count, len(filled))).round().long()]
    return Readings(*(x[chosen] for x in windows))


def _gain_and_token_var(inputs: AttentionInputs) -> tuple[float, float]:
    """The recurrent form's typical gain, and the typical squared distance of a token from its prediction."""
    system, readings = inputs.system, inputs.readings
    signal_var = system.signal_var(inputs.track.prior.cov)
    gain = (signal_var / (signal_var + system.reading_var + readings.variances))[readings.observed].median()
    distances = matvec(inputs.residual_to_state, inputs.residual).square().sum(-1)[inputs.has_reading]
    return gain.clamp(1e-3, 0.999).item(), distances.quantile(0.7).clamp(min=1e-10).item()


def _basis(parameters: dict[str, nn.Parameter]) -> Tensor:
    """One column for each number: the move that `minimise` counts as a step of it."""
    names = [name.rpartition(".")[2] for name, parameter in parameters.items() for _ in range(parameter.numel())]
    basis = torch.tensor([STEP_SIZES[name] for name in names]).diag()
    # The weights depend mostly on the sharpness times the process variance, and over the residual scale. A step of
    # the sharpness that keeps both as they are follows the valley of the loss.
    coupling = torch.tensor([{"log_process_var": -0.9, "log_residual_scale": 0.9}.get(name, 0.0) for name in names])
    basis[:, names.index("log_extra_sharpness")] += STEP_SIZES["log_extra_sharpness"] * coupling
    return basis
