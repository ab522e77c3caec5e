"""The pretrained filter on a block of readings, and the cycles that it is given. Shapes: R sensors, T readings."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import stdtrit

from afa_hf.errors import InputError
from afa_hf.model.denoiser.denoiser_inputs import LARGEST, SEASONS_IN_LONG_CYCLE, ScaledRecords
from afa_hf.model.denoiser.denoiser_stream import Carried, DenoiserStream, EarlierCycles
from afa_hf.model.denoiser.same_phase import LONG_CYCLES, SEASONS
from afa_hf.monitor.history import KEPT, RING, Block, Lagged
from afa_hf.monitor.signals import Signals

BAND, NORMAL_REACH = 0.99, 2.576
CALIBRATION_READINGS = 1024
COLUMNS = ("expected", "lower", "upper", "filtered", "filtered_std", "anomaly_score")
# A change between two readings gives the scale, so the band of both is unbounded.
UNSCALED_READINGS = 2
STAND_IN_SEASON = 32  # steps
_INVERSE_DOFS = np.linspace(0.01, 0.5, 200)
_QUANTILES = stdtrit(1 / _INVERSE_DOFS, (1 + BAND) / 2)
_MULTIPLES, _CYCLE_OF_LAG = np.r_[1 : SEASONS + 1, 1 : LONG_CYCLES + 1], np.repeat([0, 1], [SEASONS, LONG_CYCLES])


class Filtered(NamedTuple):
    columns: np.ndarray  # (COLUMNS, R, T) in the readings' units
    errors: np.ndarray  # (R, T) the signal less what was expected of it
    lagged: Lagged
    lags: np.ndarray  # (K, R, 1) in steps


class LiveFilter:
    def __init__(self, model: Any) -> None:
        try:
            self.stream = DenoiserStream(model.network, RING)
        except ValueError as error:
            raise InputError(str(error)) from None
        self.layout = self.stream.layout() | {"band_ratios": ("f2", (CALIBRATION_READINGS,)), "widening": ("f8", ())}
        weights = (x.detach().cpu().float().numpy().tobytes() for _, x in sorted(model.network.state_dict().items()))
        self.fingerprint = hashlib.sha256(b"".join(weights)).hexdigest()
        self._state: np.ndarray | None = None

    def run(self, block: Block, signals: Signals, variances: np.ndarray) -> Filtered:
        """`variances` (R, T) of any error bars, NaN where unknown."""
        if block.state is not self._state:
            self._state, self._tensors = (
                block.state,
                {name: torch.from_numpy(block.state[name]) for name in self.layout},
            )
        centre, scale, cycles, ages = block.own("centre"), block.own("scale"), block.own("cycles")[:, 0], block.ages

        def scaled(values: np.ndarray) -> np.ndarray:
            return ((values - centre) / scale).clip(-LARGEST, LARGEST)

        lagged, lags, is_cycle = earlier_cycles(block)
        ranks = lagged.rank - block.own("origin")
        earlier = lagged._replace(values=scaled(lagged.values), rank=ranks, is_known=lagged.is_known & is_cycle)
        variances = np.nan_to_num(variances / (scale * signals.lags) ** 2).clip(max=LARGEST)
        rows = (block.read("times"), scaled(signals.values), np.ones(ages.shape, bool), variances, cycles)
        carried = Carried(self._tensors, torch.from_numpy(block.rows), torch.from_numpy(ages[:, 0]), ages.shape[1])
        found = self.stream.advance(
            carried, ScaledRecords(*map(torch.from_numpy, rows)), EarlierCycles(*map(torch.from_numpy, earlier))
        )
        # Rounding hides float64's last digits, which depend on the shape of the block.
        predicted, std, spread, dof, filtered, filtered_std = (x.numpy() for x in found)
        errors, left = (_rounded(rows[1] - x) * scale for x in (predicted, filtered))
        std, spread, filtered_std = (_rounded(x) * scale for x in (std, spread, filtered_std))

        is_scaled = ages >= UNSCALED_READINGS
        scores = np.abs(errors) / std * is_scaled
        reach = np.maximum(spread * np.interp(1 / _rounded(dof), _INVERSE_DOFS, _QUANTILES), NORMAL_REACH * std)
        block.write("band_ratios", (np.abs(errors) / reach * is_scaled).clip(max=1e4))
        reach = np.where(is_scaled, reach * (1 + block.own("widening")), np.inf)
        expected, lower, upper = signals.restore(signals.values - errors, -reach, reach)
        expected[ages == 0] = np.nan
        (filtered,) = signals.restore(signals.values - left * is_scaled)
        filtered_std = np.where(is_scaled, filtered_std * signals.lags, np.inf)
        return Filtered(np.stack([expected, lower, upper, filtered, filtered_std, scores]), errors, lagged, lags)


def calibrate_band(state: np.ndarray, rows: np.ndarray) -> None:
    """Widen the bands that have lately held too few readings."""
    counts = (state["count"] - state["origin"])[rows].clip(max=CALIBRATION_READINGS)
    ratios = np.sort(state["band_ratios"][rows].astype(np.float32), 1)
    state["widening"][rows] = (
        ratios[np.arange(len(rows)), -1 - np.rint((1 - BAND) * counts + 0.2).astype(int)] - 1
    ).clip(0, 9)


def earlier_cycles(block: Block) -> tuple[Lagged, np.ndarray, np.ndarray]:
    """The signal whole cycles before, those lags (K, R, 1), and whether they are of a true cycle.

    Where there is none within reach, other lags stand in: the symptoms still need earlier stretches to compare with.
    """
    cycles = block.own("cycles")[:, 0]
    is_cycle = (cycles > 0) & (cycles <= KEPT)
    season = np.where(is_cycle[:, 0], cycles[:, 0], STAND_IN_SEASON)
    lengths = np.stack([season, np.where(is_cycle[:, 1], cycles[:, 1], SEASONS_IN_LONG_CYCLE * season)])
    lags = (_MULTIPLES[:, None] * lengths[_CYCLE_OF_LAG])[..., None]
    return block.lagged(lags), lags, is_cycle.T[_CYCLE_OF_LAG, :, None]


def typical_change(values: np.ndarray) -> float:
    """The median size of the changes that are not zero. Readings that never change have only their own size."""
    changes = np.abs(np.diff(values))
    changes = np.sort(changes[changes > 0])
    return float(changes[(len(changes) - 1) // 2] if len(changes) else 1e-6 * (abs(values[0]) or 1.0))


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e-9, 0.0, values.clip(-1e38, 1e38).astype(np.float32)).astype(np.float64)
