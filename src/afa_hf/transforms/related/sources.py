"""Relatives and covariates as one table of features at a target's rows. Shapes: T rows, G sources, P features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.series import Series
from afa_hf.transforms.covariates.effects import CovariateFeatures
from afa_hf.transforms.covariates.encoding import Covariate
from afa_hf.transforms.related.relatives import Relative


@dataclass(frozen=True, eq=False)
class Sources:
    names: np.ndarray  # (G,)
    is_relative: np.ndarray  # (G,) a relative has one feature, its value. Those come first
    is_measured: np.ndarray  # (G,) a covariate that is a number
    distances: np.ndarray  # (G, T) in the target's steps, to each source's nearest reading; infinite where unknown
    features: np.ndarray  # (P, T)
    weights: np.ndarray  # (P,) see `fit_changes`
    owners: np.ndarray  # (G, P) likewise

    @classmethod
    def at(cls, target: Series, relatives: Sequence[Relative], covariates: Sequence[Covariate]) -> "Sources":
        times, step, count = target.times, target.profile.reading_step, len(relatives)
        values, distances = np.reshape([one.at(times) for one in relatives], (count, 2, len(times))).swapaxes(0, 1)
        weights, owners = np.ones(count), np.eye(count, dtype=bool)
        if covariates:
            known = np.flatnonzero(~np.isnan(target.values))
            made = CovariateFeatures(target, covariates, known, times)
            blocks, own_weights, own_owners = made.at(slice(len(known), None), {})
            values, weights = np.vstack([values, *blocks]), np.append(weights, own_weights)
            owners = np.pad(own_owners, ((count, 0), (count, 0)))
            owners[range(count), range(count)] = True
            distances = np.vstack([distances, *map(_distances, covariates, made.records, [times] * len(covariates))])
        names = np.array([one.name for one in relatives] + [one.name for one in covariates], "O")
        is_measured = np.array([False] * count + [one.kind == "number" for one in covariates])
        return cls(names, np.arange(len(names)) < count, is_measured, distances / step, values, weights, owners)

    def take(self, chosen: np.ndarray) -> "Sources":
        """Only the sources where `chosen` (G,) is true."""
        kept = ~self.owners[~chosen].any(axis=0)
        own = {name: getattr(self, name)[chosen] for name in ("names", "is_relative", "is_measured", "distances")}
        features, weights, owners = self.features[kept], self.weights[kept], self.owners[np.ix_(chosen, kept)]
        return replace(self, features=features, weights=weights, owners=owners, **own)

    def are_read(self, rows: np.ndarray) -> np.ndarray:
        """(G, M): whether each is known at all of the `rows` (any number, M) of a column."""
        return np.isfinite(self.distances[:, rows]).all(axis=1)


def _distances(covariate: Covariate, record: tuple[np.ndarray, np.ndarray], times: np.ndarray) -> np.ndarray:
    if covariate.kind != "number":  # a flag holds until its next reading
        return np.zeros(len(times))
    return Relative.of(covariate.name, *record).at(times)[1]
