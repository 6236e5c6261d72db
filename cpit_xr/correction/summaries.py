"""What a correction method is fitted on: a few numbers for each bias case."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from cpit_xr.correction.status import Status, flag
from cpit_xr.data.scale import Scale
from cpit_xr.kernels.affine import describe
from cpit_xr.kernels.ensemble.members import NO_VALUE
from cpit_xr.kernels.plausible import plausible_range

FEW_CASES = 10
# Data that passes a bound by less than this share of its range is clipped quietly.
_SLIGHTLY = 0.01
# So far past the range of the training cases, as a share of it, still counts as within training:
# chance alone takes a few new cases there. The spread of a few members is noisier than their mean.
MEAN_MARGIN, SPREAD_MARGIN = 0.2, 0.5


@dataclass(frozen=True)
class Summaries:
    """The bias cases of some cells, on the scale of the correction. Arrays are (cells, cases).

    A pool counts as one cell here, whose case number i comes from its cell i % `pool_size`.
    """

    observed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray  # At least `spread_floor`.
    weight: np.ndarray  # Zero for a case that must not be used, whose other numbers may be NaN.
    covariates: Mapping[str, np.ndarray]  # Those that all cells share are (cases,).
    chosen: np.ndarray  # (fits, cases): fit 0 has all cases, and fit k all but those of fold k
    pool_size: int
    spread_floor: np.ndarray  # (cells,)
    status: np.ndarray  # (cells,), what the data shows before any fit
    implausible: np.ndarray  # The cases whose observation was left out as absurd.
    experience: Mapping[str, np.ndarray]  # What `cpit_xr.correction.experience` describes.

    @classmethod
    def of(
        cls,
        raw: np.ndarray,
        mean: np.ndarray,
        spread: np.ndarray,
        case_weight: np.ndarray | None,
        covariates: Mapping[str, np.ndarray],
        *,
        chosen: np.ndarray,
        pool_size: int,
        scale: Scale,
        floor_share: float,
        single_run: bool,
        optional: Collection[str],
    ) -> Summaries:
        """Transform the observations `raw`, floor the spreads, and weight the usable cases."""
        raw = np.broadcast_to(np.where(abs(raw) < NO_VALUE, raw, np.nan), mean.shape)
        of_means = scale.restored(_range(mean, np.isfinite(mean + raw)).T.copy())
        plausible, gaps = plausible_range(raw, of_means, scale.bounds)
        implausible = (raw < plausible[:, :1]) | (raw > plausible[:, 1:])
        raw = np.where(implausible, np.nan, raw) if implausible.any() else raw
        observed = scale.transformed(scale.observations(raw))
        given = 1.0 if case_weight is None else case_weight
        usable = np.isfinite(observed) & np.isfinite(mean) & np.isfinite(spread + given)
        for name in covariates.keys() - optional:
            usable &= np.isfinite(covariates[name])
        weight = np.where(usable, np.maximum(given, 0), 0.0)

        if single_run:  # Its spread is the same in every case: that of its errors.
            errors = np.ma.masked_where(
                weight == 0, np.subtract(observed, mean, out=np.zeros_like(mean), where=weight > 0)
            )
            spread, floor_share = np.ones_like(spread) * errors.std(axis=1).filled(0)[:, None], 1.0
        count, mean_square, variation = describe(observed, spread, weight)
        varied = np.count_nonzero((spread > 0) & (weight > 0), axis=1)
        no_spread = (varied < FEW_CASES) & (varied < count / 2)
        floor = floor_share * np.sqrt(mean_square)
        spread = np.maximum(spread, floor[:, None])
        if floor_share == 0:
            weight[(spread == 0) & ~no_spread[:, None]] = 0  # Their precision would be infinite.
            count, _, variation = describe(observed, spread, weight)

        status = flag(no_spread, Status.NO_SPREAD) | flag(count == 0, Status.NO_DATA)
        status |= flag((count > 1) & (variation == 0), Status.CONSTANT_OBSERVATIONS)
        if case_weight is not None:
            status |= flag((case_weight < 0).any(axis=-1), Status.OUT_OF_BOUNDS)
            # Weights now sum to the number of equally weighted cases that they are worth.
            squares = (weight**2).sum(axis=1, keepdims=True)
            weight *= weight.sum(axis=1, keepdims=True) / np.where(squares > 0, squares, 1)
        if not scale.changes_nothing:
            no_transform = (np.isinf(observed) | np.isinf(mean)).any(axis=1)
            status |= flag(
                no_transform | _beyond_bounds(raw, of_means, scale), Status.OUT_OF_BOUNDS
            )
        used = weight > 0
        experience = {
            "usual_spread": np.sqrt(mean_square),
            "spread_limit": (1 + SPREAD_MARGIN) * _range(spread, used)[1],
            "mean_range": with_margin(_range(mean, used).T, scale),
            "plausible_mean": of_means + gaps * (-1, 1),
            "plausible_observed": plausible,
        }
        cases = observed, mean, spread, weight, covariates, chosen
        return cls(*cases, pool_size, floor, status, implausible, experience)

    @property
    def degenerate(self) -> np.ndarray:
        """Where the cases can show no more than a shift."""
        return self.status & (Status.NO_DATA | Status.NO_SPREAD | Status.CONSTANT_OBSERVATIONS) != 0

    def range_of(self, values: np.ndarray) -> np.ndarray:
        """Return the least and the greatest of `values` in each cell's cases, shape (2, cells)."""
        return _range(values, self.weight > 0)


def with_margin(ends: np.ndarray, scale: Scale) -> np.ndarray:
    """Widen ranges (..., 2) of the transformed ensemble mean to all that counts as within them."""
    wide = ends + MEAN_MARGIN * np.diff(ends) * (-1, 1)
    if scale.is_steep:  # There the margin would be a multiple of the largest forecast.
        own = scale.transformed_back(ends)
        wide[..., 1:] = np.fmin(wide[..., 1:], scale.transformed(own[..., 1:] + np.diff(own) / 2))
    return wide


def _range(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    kept = np.where(usable, values, np.nan)
    return np.stack([np.fmin.reduce(kept, axis=1), np.fmax.reduce(kept, axis=1)])


def _beyond_bounds(raw: np.ndarray, of_means: np.ndarray, scale: Scale) -> np.ndarray:
    least, most = np.fmin.reduce(raw, axis=1), np.fmax.reduce(raw, axis=1)
    slack = _SLIGHTLY * np.fmax(most - least, of_means[:, 1] - of_means[:, 0])
    return (least < scale.bounds[0] - slack) | (most > scale.bounds[1] + slack)
