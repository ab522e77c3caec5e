"""What relatives and covariates say about some rows of a target, as checked on held-out stretches like theirs.

A linear estimate from the readings around a stretch misses something in every series. The regression of
`covariates/regression.py` learns the target's miss from its sources' misses.

Shapes: T rows, M rows asked about or held out, G sources, P features, S = 1 + P series with the target first, A terms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.series import Series
from afa_hf.transforms.covariates.encoding import Covariate
from afa_hf.transforms.covariates.regression import Power, fit_changes, plausible_powers
from afa_hf.transforms.related.relatives import Relative, likeness
from afa_hf.transforms.related.sources import Sources
from afa_hf.transforms.related.spikes import without_lone_spikes
from afa_hf.transforms.related.stretches import Stretches, fit_weights, robust_weights

MIN_READINGS, MAX_RELATIVES = 24, 10
# Relations drift, so each segment of so many readings has its own fit, which also reads a margin on both sides.
SEGMENT, MARGIN = 3072, 1024
# A held-out row this many steps from the nearest row asked about counts half.
NEARBY = 150
GAP_LENGTHS = (3.5, 80, 400)  # in steps. Gaps on different sides of these are fitted apart
MIN_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class Inference:
    """In the target's units."""

    rows: np.ndarray  # (M,)
    alone: np.ndarray  # (M,) the linear estimate from the target's own readings
    alone_reach: np.ndarray  # (M,) the distance within which 80% of its held-out errors lay
    effects: np.ndarray  # (G, M) what each source adds to it
    reach: np.ndarray  # (M,) that distance with the sources
    left: np.ndarray  # (M,) the share of the error's variance that they leave
    names: Sequence[str]  # (G,)
    gain: float  # the share of the held-out absolute error that they remove

    def take(self, rows: np.ndarray) -> "Inference":
        names = ("rows", "alone", "alone_reach", "effects", "reach", "left")
        return replace(self, **{name: getattr(self, name)[..., rows] for name in names})

    def combined(self, estimate: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With a model's `estimate` (M,) and the `reach` of its 80% band: its shift, the new reach, and its weight."""
        # The model counts as far as doubt is left, and for more if it is surer than the linear estimate alone.
        surer = np.maximum(self.alone_reach / np.maximum(reach, 1e-3 * self.alone_reach + 1e-300), 1) ** 2
        weight = self.left * surer / (1 - self.left + self.left * surer)
        shift = (1 - weight**2) * (self.alone + self.effects.sum(axis=0) - estimate)
        return shift, np.hypot(weight * reach, np.sqrt(1 - weight) * self.reach), weight


def infer(
    target: Series, rows: np.ndarray, relatives: Sequence[Relative], covariates: Sequence[Covariate]
) -> Iterator[Inference]:
    """For those of the sorted `rows` at which the sources help. A row's own reading is never used for it."""
    known, step = np.flatnonzero(~np.isnan(target.values)), target.profile.reading_step
    if len(known) < MIN_READINGS or not len(rows) or not (relatives or covariates):
        return
    ranks = known.searchsorted(rows)
    count = max(1, len(known) // SEGMENT)
    for own in np.split(np.arange(len(rows)), ranks.searchsorted(np.arange(1, count) * len(known) / count)):
        if not len(own):
            continue
        first = max(0, min(ranks[own[0]] - MARGIN, len(known) - 2 * MARGIN))
        last = min(len(known), max(ranks[own[-1]] + MARGIN, 2 * MARGIN)) - 1
        start, stop = min(known[first], rows[own[0]]), max(known[last], rows[own[-1]]) + 1
        window = target.take(slice(start, stop))
        sources, times = Sources.at(window, relatives, covariates), (window.times - window.times[0]) / step
        for asked in _alike(times, known[first : last + 1] - start, rows[own] - start):
            if found := _infer(window, sources, asked):
                yield replace(found, rows=found.rows + start)


def _alike(times: np.ndarray, known: np.ndarray, rows: np.ndarray) -> Iterator[Stretches]:
    """The rows before the first reading, those after the last, and those in gaps of each length."""
    edges = np.concatenate([[-np.inf], times[known], [np.inf]])
    before, after = edges[known.searchsorted(rows)], edges[known.searchsorted(rows, "right") + 1]
    kinds = np.select([before == -np.inf, after == np.inf], [-2, -1], np.searchsorted(GAP_LENGTHS, after - before - 1))
    return (Stretches.around(times, known, rows[kinds == kind]) for kind in np.unique(kinds))


def _infer(target: Series, sources: Sources, asked: Stretches) -> Inference | None:
    chosen = _promising(target, sources, asked)
    if not chosen.any():
        return None
    sources, held = _with_shared_rows(sources.take(chosen), asked.held_out())
    if len(held.rows) < MIN_READINGS or not len(sources.names):
        return None
    values, count = np.vstack([target.values, sources.features]), 1 + sources.is_relative.sum()
    values[:count] = without_lone_spikes(values[:count])
    powers = _best_powers(values[:count], held)
    values[:count] = [power.apply(own) for power, own in zip(powers, values, strict=False)]
    centres = values[:, asked.known].mean(axis=1, keepdims=True)
    scales = values[:, asked.known].std(axis=1, keepdims=True) + 1e-300
    values = np.ascontiguousarray(((values - centres) / scales).clip(-1e6, 1e6).T, np.float32)  # (T, S)
    is_read = np.vstack([np.ones(len(values), bool), sources.owners.T @ np.isinf(sources.distances) == 0]).T
    profiles = [asked.profile(values, is_read, cycle) for cycle in _cycles(target, asked)]

    # The best weights for the target alone are not the best for what its sources leave of it.
    line, terms = held.terms(values, profiles)
    misses = values[held.rows] - line
    weights_alone = fit_weights(terms[..., 0], misses[:, 0], held.ranges)
    changes = misses - _weighed(terms, weights_alone, held)
    errors_alone, rest = changes[:, 0], _rest(changes)
    weights = fit_weights(terms @ rest, misses @ rest, held.ranges)
    nearness = _nearness(held, asked)
    care = robust_weights(changes @ rest) * np.sqrt(nearness)
    changes = (misses - _weighed(terms, weights, held)) * care[:, None].astype(np.float32)
    sizes = np.sqrt(np.mean(changes[:, 1:] ** 2, axis=0)) + 1e-6
    features, later = np.ascontiguousarray((changes[:, 1:] / sizes).T), changes[:, 0].astype(np.float64)
    # A relative that adds little to the others is kept all the same, for the times when they are missing.
    roles = sources.is_measured, sources.is_relative
    if not (fit := fit_changes(features, sources.weights, sources.owners, later, 0 * later, [Power()], *roles)):
        return None
    errors = (later - fit.held_out) / care
    if (gain := 1 - np.abs(errors) @ nearness / (np.abs(errors_alone) @ nearness + 1e-30)) < MIN_GAIN:
        return None

    line, terms = asked.terms(values, profiles)
    plain, line = line + _weighed(terms, weights_alone, asked), line + _weighed(terms, weights, asked)
    patterns, pattern_of_row = _patterns(_informs(sources, asked))
    coefficients, shares = (x[pattern_of_row] for x in fit.given(~patterns @ sources.owners == 0))
    alone, slopes, now = plain[:, 0], coefficients / sizes, values[asked.rows, 1:]
    total = shares * (line[:, 0] - alone) + ((now - line[:, 1:]) * slopes).sum(axis=1)
    effects = sources.owners / sources.owners.sum(axis=0) @ ((now - plain[:, 1:]) * slopes).T
    strengths = sources.owners @ np.abs(coefficients.T)
    effects += strengths / (strengths.sum(axis=0) + 1e-300) * (total - effects.sum(axis=0))

    reach_alone, reach, left = _spreads(errors_alone, errors, nearness, held.ranges)[:, asked.ranges]
    left = 1 - shares.clip(0, 1) * (1 - left)
    reach = np.sqrt(shares * reach**2 + (1 - shares).clip(0) * reach_alone**2)
    # The history may have been too short to hold out stretches that long.
    beyond = np.sqrt(np.maximum(asked.distances.min(axis=0) / held.distances.min(axis=0).max(), 1))
    scale, undo = scales.item(0), powers[0].undo
    alone, effects = alone * scale + centres.item(0), effects * scale
    reach_alone, reach = (
        (undo(centre + own * beyond * scale) - undo(centre - own * beyond * scale)) / 2
        for centre, own in ((alone, reach_alone), (alone + effects.sum(axis=0), reach))
    )
    effects = powers[0].undo_parts(alone, effects)
    found = Inference(asked.rows, undo(alone), reach_alone, effects, reach, left, list(sources.names), gain)
    return found.take(shares > 0) if (shares > 0).any() else None


def _informs(sources: Sources, asked: Stretches) -> np.ndarray:
    """(G, M): whether a source is known at a stretch's edges, and has a reading nearer to the row than the target."""
    return (sources.distances[:, asked.rows] < asked.distances.min(axis=0)) & sources.are_read(asked.edges)


def _promising(target: Series, sources: Sources, asked: Stretches) -> np.ndarray:
    """(G,): the covariates, and the few relatives whose changes match the target's best, and better than chance's."""
    known, is_relative = asked.known, sources.is_relative
    chosen = _informs(sources, asked).sum(axis=1) > 0
    if len(tried := np.flatnonzero(chosen & is_relative)):
        own, others = target.values[known], sources.features[np.ix_(tried, known)]
        length = int(min(asked.lengths.mean(), len(known) / 8))
        lags = np.unique(np.maximum([1, length // 4, length // 2], 1))
        alike = np.abs([likeness(own[lag:] - own[:-lag], others[:, lag:] - others[:, :-lag]) for lag in lags])
        chance = 1 + np.sqrt(2 * np.log(1 + is_relative.sum()))  # in standard errors, for the best of so many
        is_real = (alike * np.sqrt(len(known) / lags)[:, None]).max(axis=0) > chance
        chosen[tried] = is_real & (np.argsort(-alike.sum(axis=0) * is_real).argsort() < MAX_RELATIVES)
    return chosen


def _with_shared_rows(sources: Sources, held: Stretches) -> tuple[Sources, Stretches]:
    """The held-out rows at which all sources are known. Patchy sources must not cost the others most of those."""
    if not len(held.rows):
        return sources, held
    is_read, kept = sources.are_read(np.vstack([held.rows, held.edges])), np.ones(len(sources.names), bool)
    while kept.sum() > 1 and is_read[kept].all(axis=0).mean() < 0.4:
        kept[np.where(kept, is_read.mean(axis=1), 2).argmin()] = False
    shared = is_read[kept].all(axis=0)
    return sources.take(kept), replace(held, rows=held.rows[shared], owner=held.owner[shared])


def _best_powers(values: np.ndarray, held: Stretches) -> list[Power]:
    """For the target and its relatives (any number, T): the scales on which a quick fit to their changes is best."""
    options = [plausible_powers(own[~np.isnan(own)]) for own in values]
    if len(options[0]) == 1:
        return [Power()] * len(values)
    tried = [[own[min(rank, len(own) - 1)] for own in options] for rank in range(len(options[0]))]
    samples = values[:, np.vstack([held.rows, held.edges])]

    def error(powers: Sequence[Power]) -> float:
        now, before, after = np.stack([power.apply(own) for power, own in zip(powers, samples, strict=True)], axis=2)
        changes = now - (before + after) / 2
        changes /= (sizes := np.abs(changes).mean(axis=0) + 1e-300)
        return np.abs(powers[0].undo(now[:, 0] - changes @ _rest(changes) * sizes[0]) - values[0, held.rows]).sum()

    return min(tried, key=error)


def _rest(changes: np.ndarray) -> np.ndarray:
    """(S,) the factors that take from the target's `changes` (M, S) what a quick fit to the others' explains."""
    changes = changes * robust_weights(changes[:, 0])[:, None].astype(changes.dtype)
    gram = (changes.T @ changes).astype(np.float64)
    ridge = (0.005 + len(gram) / len(changes)) * gram.diagonal()[1:] + 1e-12
    return np.append(1, -np.linalg.solve(gram[1:, 1:] + np.diag(ridge), gram[1:, 0])).astype(changes.dtype)


def _cycles(target: Series, asked: Stretches) -> list[float]:
    """In steps: those of the season and the calendar that the readings hold often enough."""
    profile = target.profile
    cycles = {cycle / profile.reading_step for cycle in (profile.seasonal_lag or 0, *profile.clock.calendar)}
    span = np.ptp(asked.times[asked.known])
    is_dense = asked.times[-1] < 50 * len(asked.times)  # a profile takes memory for every step
    return sorted(cycle for cycle in cycles if 2 <= cycle < span / 2.5 and is_dense)


def _weighed(terms: np.ndarray, weights: np.ndarray, stretches: Stretches) -> np.ndarray:
    return np.einsum("ma,ams->ms", weights.astype(np.float32)[stretches.ranges], terms)


def _nearness(held: Stretches, asked: Stretches) -> np.ndarray:
    """(M,) how much each held-out row counts."""
    times, wanted = held.times[held.rows], asked.times[asked.rows]
    nearest = wanted[np.rint(np.interp(times, wanted, np.arange(len(wanted)))).astype(np.intp)]
    return 1 / (1 + np.abs(times - nearest) / max(NEARBY, 3 * asked.lengths.mean()))


def _patterns(is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns (any number, G) of `is_known` (G, M), and which of them each row has."""
    keys = np.ascontiguousarray(np.packbits(is_known, axis=0).T)
    _, first, which = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return is_known.T[first], which


def _spreads(errors_alone: np.ndarray, errors: np.ndarray, weights: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """For each range of distance: the reach of 80% of both kinds of error (M,), and the ratio of their variances."""
    spreads = []
    for number in range(Stretches.NUM_RANGES):
        rows = ranges >= min(number, np.sort(ranges)[-MIN_READINGS])
        rows &= ranges <= np.sort(ranges[rows])[MIN_READINGS - 1]
        sizes, own = np.abs([errors_alone[rows], errors[rows]]), weights[rows]
        orders = sizes.argsort()
        places = (own[orders].cumsum(axis=1) < 0.8 * own.sum()).sum(axis=1)
        reach = sizes[[0, 1], orders[[0, 1], places]]
        without, with_sources = sizes @ own + 1e-30
        spreads.append([*reach, min(1, with_sources / without) ** 2])
    return np.array(spreads).T
