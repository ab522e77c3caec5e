"""What a forecaster is pretrained to minimise. Shapes: R series, H queried times, Q levels."""

from torch import Tensor
from torch.nn.functional import pad

from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.model.forecaster.head import HeadInputs
from afa_hf.model.forecaster.timeline import SLOTS
from afa_hf.model.forecaster.tokens import Tokens
from afa_hf.model.quantiles import pinball_loss
from afa_hf.training.pretraining.forecaster_batches import Batch

ROUGHNESS_PRICE = 0.03
# The forecast before the refiner must stay sound too, since it answers for times among the readings.
FIRST_FORECAST_WEIGHT = 0.2


def forecasting_loss(model: AFAForTimeSeriesPrediction, batch: Batch, width_floor: float) -> Tensor:
    """The pinball loss, summed over the series, with each error divided by the width that the model itself forecast.

    So predictable series count as much as noisy ones. The width does not depend on the target, so the true quantiles
    still minimise the loss. The logarithm of each series' loss has the same aim, but rewards bands that are too narrow.
    """
    (tokens, targets), levels = batch, model.config.quantile_levels
    *first, quantiles = model.head.read_stages(model.model.encode(tokens).last_hidden_state, HeadInputs.of(tokens))
    losses = pinball_loss(quantiles, targets, levels)
    if first:
        losses = losses.lerp(pinball_loss(first[0], targets, levels), FIRST_FORECAST_WEIGHT)
    is_target = ~targets.isnan()
    if model.config.whole_history:
        losses = losses + _roughness(quantiles[..., levels.index(0.5)], tokens) * is_target

    counts, width = is_target.sum(1, keepdim=True).clamp(min=1), quantiles.detach()
    width = ((width - width.mean(-1, keepdim=True)).square().sum(-1) / (width.shape[-1] - 1)).sqrt()  # `std` is slow
    width = (width + (width * is_target).sum(1, keepdim=True) / counts) / 2
    return (losses / counts / (width + width_floor)).sum()


def _roughness(median: Tensor, tokens: Tokens) -> Tensor:
    """A small price (R, H) on each move between nearby times, and more across the border of a window.

    The pinball loss is nearly blind to jitter that is small beside the band, though anyone who plots it sees it.
    """
    is_near = tokens.positions[1].diff() <= 2
    crosses = (tokens.windows.queries.cell[..., 0] // SLOTS).diff() != 0
    # Windows of few steps belong to short series, whose every move may be a trend or a season.
    prices = ROUGHNESS_PRICE * is_near * (1 + 3 * crosses) * (tokens.timeline.steps_per_window > 12)
    return pad(prices * median.diff().abs(), (1, 0))
