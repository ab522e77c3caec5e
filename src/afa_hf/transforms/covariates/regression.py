"""Ridge regression of a target's changes on its covariates' changes, judged on stretches that it was not fitted to.

Changes over a whole cycle are free of the season and of the slow level, which the network forecasts better.

Shapes: P features, M pairs of readings, G covariates.
"""

from dataclasses import dataclass

import numpy as np

FOLDS = 5
# On features whose changes have unit variance, for each pair.
PENALTIES = (5e-4, 8e-3, 0.12)
# A covariate is kept if the error is larger by this share without it, and the fit if it lowers the error by so much.
MIN_OWN_GAIN, MIN_GAIN = 0.002, 0.015
# A number's many features can follow the target by chance. So its own gain must also exceed the first of these over
# the root of the pairs, and the fit's gain the second over the root of the independent pairs.
CHANCE_OWN_GAIN, CHANCE_GAIN = 0.5, 1.3


@dataclass(frozen=True)
class Power:
    """A scale on which effects add up: the readings themselves, their square roots or their logarithms."""

    exponent: float = 1.0
    offset: float = 0.0

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.exponent == 1:
            return values
        return (values + self.offset) ** self.exponent if self.exponent else np.log(values + self.offset)

    def undo(self, values: np.ndarray) -> np.ndarray:
        if self.exponent == 1:
            return values
        raised = np.maximum(values, 0) ** (1 / self.exponent) if self.exponent else np.exp(np.minimum(values, 700))
        return np.maximum(raised - self.offset, 0)

    def undo_parts(self, base: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """What `parts` (any number, N) add to `base` (N,) in the readings' units, shared out in proportion."""
        total = parts.sum(axis=0)
        return parts * (self.undo(base + total) - self.undo(base)) / np.where(total == 0, 1, total)


def plausible_powers(readings: np.ndarray) -> list[Power]:
    """An amount that is never negative and varies widely may respond in proportion to its size."""
    mean = readings.mean()
    if readings.min() < 0 or readings.std() <= 0.1 * mean:
        return [Power()]
    return [Power(), Power(0.5, 0.02 * mean), Power(0, 0.1 * mean)]


@dataclass(frozen=True)
class Regression:
    coefficients: np.ndarray  # (P,)
    power: Power
    gain: float  # the share of the absolute error that all covariates remove, on held-out stretches
    own_gains: (
        np.ndarray
    )  # (G,) the share of the root-mean-square error that each removes beyond the others; 0 if dropped
    error_inflation: float  # the held-out error over the fitted one
    held_out: np.ndarray  # (M,) the change that is predicted for each pair by a fit without its stretch
    gram: np.ndarray  # (P, P) of the normal equations, penalty included, in the units of `coefficients`

    def given(self, is_known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `is_known` (any number, P): the fit to only those features, and its share of the gain."""
        moment, is_used = self.gram @ self.coefficients, is_known & (self.coefficients != 0)
        grams = np.where(is_used[:, None] & is_used[..., None], self.gram, np.eye(len(moment)))
        coefficients = np.linalg.solve(grams, (moment * is_used)[..., None])[..., 0]
        return coefficients, coefficients @ moment / (self.coefficients @ moment)


def fit_changes(
    changes: np.ndarray,
    weights: np.ndarray,
    owners: np.ndarray,
    later: np.ndarray,
    earlier: np.ndarray,
    powers: list[Power],
    is_measured: np.ndarray | bool = False,
    is_kept: np.ndarray | bool = False,
) -> Regression | None:
    """None unless the covariates help.

    Args:
        changes: (P, M) in each feature between the two readings of each pair, in order of time.
        weights: (P,) a feature with a smaller one is shrunk more.
        owners: (G, P) whether a feature needs each covariate.
        later, earlier: (M,) the target's two readings.
        is_measured: (G,) whether each covariate is a number rather than a flag.
        is_kept: (G,) whether it stays even if it adds nothing to the others.
    """
    count = changes.shape[1]
    folds = [slice(fold * count // FOLDS, (fold + 1) * count // FOLDS) for fold in range(FOLDS)]
    starts = np.array([power.apply(earlier) for power in powers])
    targets = np.array([power.apply(later) for power in powers]) - starts
    drifts, sizes = targets.mean(axis=1, keepdims=True), targets.std(axis=1, keepdims=True)
    if not sizes.all():
        return None
    targets = (targets - drifts) / sizes
    changes -= changes.mean(axis=1, keepdims=True)  # a trend is no effect
    grams = np.array([changes[:, fold] @ changes[:, fold].T for fold in folds], np.float64)
    moments = np.array([changes[:, fold] @ targets[:, fold].T.astype(np.float32) for fold in folds], np.float64)
    variances = grams.sum(0).diagonal() / count
    scales = np.where(variances > 1e-10, weights / np.sqrt(variances + 0.003), 0.0)
    problem = _Folds(grams * scales * scales[:, None], moments * scales[:, None], count)

    tried = [problem.solve(penalty) for penalty in PENALTIES]
    losses = np.array([problem.losses(solutions).sum(0) for solutions in tried])  # (penalties, powers)

    def held_out_errors(solutions: np.ndarray, power: int) -> np.ndarray:
        """The summed absolute error of each fold, in the target's own units."""
        errors = []
        for fold, solution in zip(folds, solutions, strict=True):
            change = (solution * scales).astype(np.float32) @ changes[:, fold] * sizes[power]
            errors.append(np.abs(powers[power].undo(starts[power, fold] + drifts[power] + change) - later[fold]).sum())
        return np.array(errors)

    best = losses.argmin(0)
    power = int(
        np.argmin([held_out_errors(tried[best[index]][..., index], index).sum() for index in range(len(powers))])
    )
    problem = _Folds(problem.grams, problem.moments[..., power, None], count)
    penalty = PENALTIES[best[power]]
    needed = np.where(is_kept, -np.inf, MIN_OWN_GAIN + is_measured * CHANCE_OWN_GAIN / count**0.5)
    solutions, used, own_gains = problem.drop_useless(penalty, owners, needed)

    errors, without = (held_out_errors(each[..., 0], power) for each in (solutions, 0 * solutions))
    gain = 1 - errors.sum() / without.sum()
    persistence = np.clip(np.mean(targets[power, 1:] * targets[power, :-1]), 0, 0.99)
    chance = CHANCE_GAIN / np.sqrt(count * (1 - persistence) / (1 + persistence)) * np.any(is_measured * own_gains)
    # Stretches in which nothing happens show neither gain nor loss.
    if gain < MIN_GAIN + chance or np.count_nonzero(errors > 1.002 * without) > 1:
        return None
    coefficients, fitted_loss = problem.solve_whole(penalty, used)
    error_inflation = np.sqrt(
        max(count + problem.losses(solutions).sum(), 1e-6 * count) / max(count + fitted_loss, 1e-6 * count)
    )
    units = scales * sizes[power]
    held_out = [(each[:, 0] * units) @ changes[:, fold] for fold, each in zip(folds, solutions, strict=True)]
    gram = grams.sum(0) + np.diag(count * penalty / np.where(scales, scales, 1) ** 2)
    checks = gain, own_gains, max(1.0, error_inflation), np.concatenate(held_out)
    return Regression(coefficients * units, powers[power], *checks, gram)


class _Folds:
    """The normal equations of each fold: `grams` (FOLDS, P, P) and `moments` (FOLDS, P, targets of unit variance)."""

    def __init__(self, grams: np.ndarray, moments: np.ndarray, count: int) -> None:
        self.grams, self.moments, self.count = grams, moments, count
        self.other_grams, self.other_moments = grams.sum(0) - grams, moments.sum(0) - moments

    def solve(self, penalty: float) -> np.ndarray:
        """For each fold, the coefficients from all the others."""
        return np.array(
            [self._solve(*pair, penalty) for pair in zip(self.other_grams, self.other_moments, strict=True)]
        )

    def solve_whole(self, penalty: float, used: np.ndarray) -> tuple[np.ndarray, float]:
        gram, moment = self.grams.sum(0), self.moments.sum(0)[:, 0]
        coefficients = np.zeros(len(used))
        coefficients[used] = self._solve(gram[np.ix_(used, used)], moment[used], penalty)
        return coefficients, float(coefficients @ (gram @ coefficients - 2 * moment))

    def losses(self, solutions: np.ndarray) -> np.ndarray:
        """Each fold's squared error, less that with no effect, (FOLDS, targets)."""
        return (solutions * (self.grams @ solutions - 2 * self.moments)).sum(1)

    def drop_useless(
        self, penalty: float, owners: np.ndarray, needed: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Drop covariates one at a time. Returns each fold's coefficients, the features in use, and the own gains."""
        ridge = self.count * penalty * np.eye(owners.shape[1])
        inverses = np.linalg.inv(self.other_grams + ridge)
        solutions, used, gains = inverses @ self.other_moments, np.ones(owners.shape[1], bool), np.zeros(len(owners))
        kept = list(range(len(owners)))

        def without(covariate: int, target: np.ndarray) -> np.ndarray:
            # Constraining some coefficients to zero needs only their block of the inverse.
            own = owners[covariate] & used
            rows = inverses[:, own]
            return target - rows.mT @ np.linalg.solve(rows[:, :, own], target[:, own])

        while kept:
            errors = [
                max(self.count + self.losses(each).sum(), 1e-9)
                for each in (solutions, *(without(one, solutions) for one in kept))
            ]
            gains[kept] = 1 - np.sqrt(errors[0] / np.array(errors[1:]))
            margins = gains - needed
            weakest = min(kept, key=margins.__getitem__)
            if margins[weakest] >= 0:
                break
            solutions, inverses = without(weakest, solutions), without(weakest, inverses)
            used &= ~owners[weakest]
            gains[weakest] = 0.0
            kept.remove(weakest)
        return solutions * used[:, None], used, gains

    def _solve(self, gram: np.ndarray, moment: np.ndarray, penalty: float) -> np.ndarray:
        from scipy.linalg import lapack

        return lapack.dposv(gram + self.count * penalty * np.eye(len(gram)), moment, overwrite_a=True)[1]
