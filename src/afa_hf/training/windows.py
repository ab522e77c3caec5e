"""Training and validation windows, cut from a `datasets.Dataset` as they are asked for."""

from dataclasses import dataclass

import numpy as np
from datasets import Dataset

from afa_hf.errors import InputError
from afa_hf.pipeline.runners.forecaster import MONTHS_BACK
from afa_hf.training.augmentation import damage
from afa_hf.training.corpus import CorpusSeries, read_records

# Series beyond this are read from the dataset each time, so a corpus need not fit in memory.
CACHE_BYTES = 2**30
# The readings that stand for the whole history in training: over a year of hourly ones.
LONGEST_HISTORY = 10_000


class TooFewReadings(InputError):
    def __init__(self) -> None:
        super().__init__("There are too few readings to train on. At least one series needs about 20.")


@dataclass(frozen=True)
class Split:
    """Each series is cut by time into training, validation and held-out readings, in that order."""

    validation: float = 0.1
    holdout: float = 0.1

    def __post_init__(self) -> None:
        if not (self.validation > 0 and self.holdout >= 0 and self.validation + self.holdout <= 0.6):
            raise InputError(
                f"The validation share ({self.validation}) must be positive, the holdout share ({self.holdout}) at "
                "least 0, and the two together at most 0.6."
            )

    def ends(self, times: np.ndarray, horizon: int) -> tuple[int, int]:
        """How many readings come before validation, and before the holdout. A short series gives up to half more."""

        def size(share: float) -> int:
            return round(max(share * len(times), min(horizon, 1.5 * share * len(times))))

        def boundary(index: int) -> int:
            # Readings of one instant stay on one side.
            return int(np.searchsorted(times, times[index])) if 0 < index < len(times) else max(index, 0)

        validation_end = len(times) - size(self.holdout)
        return boundary(validation_end - size(self.validation)), boundary(validation_end)


class Windows:
    """A sequence of examples for `Trainer`, each a context and the `horizon` readings after it.

    Window `i` follows from the seed and `i` alone, so processes that are dealt different indices get different
    windows, and a resumed run gets the same ones.

    Args:
        dataset: series in the layout of `afa_hf.training.corpus`.
        part: "train" draws `size` damaged windows at random. "validation" spreads up to `size` clean ones evenly.
        size: None for about as many windows as cover the series once.
        together: keep a series' channels in one window, for channel mixing.
        num_future_covariates: how many of the first covariates are known in the future.
        whole_history: give older readings too, and the series' cycles, to a model that reads them.
    """

    def __init__(
        self,
        dataset: Dataset,
        part: str,
        *,
        size: int | None,
        context_length: int,
        horizon: int,
        split: Split = Split(),
        together: bool = False,
        num_future_covariates: int = 0,
        augment: bool = True,
        seed: int = 0,
        whole_history: bool = False,
    ) -> None:
        if part not in ("train", "validation"):
            raise InputError(f"part must be 'train' or 'validation', not {part!r}.")
        self.dataset, self.training, self.together, self.seed = dataset, part == "train", together, seed
        self.context_length, self.horizon, self.num_future_covariates = context_length, horizon, num_future_covariates
        self.augment, self.whole_history = augment and self.training, whole_history
        self._cache: dict[int, list[CorpusSeries]] = {}
        self._cache_room = CACHE_BYTES

        # Each span is (row, record, first origin, last origin + 1, end of the readings that may be used).
        spans = []
        for row in range(len(dataset)):
            for position, record in enumerate(self._records(row)):
                train_end, validation_end = split.ends(record.times, horizon)
                end = train_end if self.training else validation_end
                first = max(2, min(context_length // 2, end // 4)) if self.training else max(train_end, 2)
                stop = end - min(horizon, (end - first) // 2 or 1) + 1
                if first < stop <= end:
                    spans.append((row, position, first, stop, end))
        if not spans:
            raise TooFewReadings
        self.spans = np.array(spans)
        self.origins_before = np.append(0, np.cumsum(self.spans[:, 3] - self.spans[:, 2]))
        if size is None:
            size = int(np.ceil(np.diff(self.origins_before) / context_length).sum())
        self.size = size if self.training else min(size, int(self.origins_before[-1]))

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> dict[str, np.ndarray]:
        if not 0 <= index < self.size:
            raise IndexError(index)
        return self.draw(index)

    def draw(self, index: int) -> dict[str, np.ndarray]:
        """Window `index`, which for training may lie beyond `size`."""
        rng = np.random.default_rng((self.seed, index))
        total = int(self.origins_before[-1])
        drawn = int(rng.integers(total)) if self.training else index * total // self.size
        span = np.searchsorted(self.origins_before, drawn, side="right") - 1
        row, position, first, _, end = self.spans[span].tolist()
        record = self._records(row)[position]
        origin = first + drawn - self.origins_before[span]
        origin = int(np.searchsorted(record.times, record.times[origin])) or origin

        length = self.context_length
        if self.augment and rng.random() < 0.1:
            length = int(rng.integers(min(length, 8), length + 1))
        elif self.whole_history:
            length = max(length, LONGEST_HISTORY)
        past, future = slice(max(origin - length, 0), origin), slice(origin, min(origin + self.horizon, end))
        window = {
            "past_values": damage(record.values[past], rng) if self.augment else record.values[past],
            "past_times": record.times[past],
            "future_values": record.values[future],
            "future_times": record.times[future],
        }
        if record.season is not None:
            window["season_length"] = np.array(record.season)
        if self.whole_history and record.cycles is not None:
            window |= {"season_length": np.array(record.cycles[0]), "cycle_lengths": np.array(record.cycles[1:])}
        if self.whole_history and (months := record.month_starts) is not None:
            now, last = months.searchsorted(record.times[[origin - 1, future.stop - 1]], side="right")
            window["month_starts"] = months[max(now - 1 - MONTHS_BACK, 0) : last + 1]
        if record.covariates.shape[1]:
            window["past_covariates"] = record.covariates[past]
        if self.num_future_covariates:
            window["future_covariates"] = record.covariates[future, : self.num_future_covariates]
        return window

    def _records(self, row: int) -> list[CorpusSeries]:
        if row in self._cache:
            return self._cache[row]
        records = read_records(self.dataset, row, self.together)
        self._cache_room -= sum(
            record.times.nbytes + record.values.nbytes + record.covariates.nbytes for record in records
        )
        if self._cache_room > 0:
            self._cache[row] = records
        return records
