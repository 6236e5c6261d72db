"""Move between the data's own scale, within its bounds, and the scale of the correction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cpit_xr.data.transforms import BoxCox, Log, Transform
from cpit_xr.kernels.ensemble.members import NO_VALUE


class Scale(NamedTuple):
    """The paper's transform T, if there is one, and the bounds on the data's own scale."""

    transform: Transform | None
    bounds: tuple[float, float]

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """Return values on the scale of the correction; the same array if that is their own."""
        return values if self.transform is None else self.transform.forward(values)

    def transformed_back(self, values: np.ndarray) -> np.ndarray:
        """Undo `transformed`, whatever the bounds."""
        return values if self.transform is None else self.transform.inverse(values)

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Return corrected values on the data's own scale and within the bounds, maybe in place."""
        if self.transform is not None:
            values = self.transform.inverse(values)
            np.minimum(values, np.finfo(values.dtype).max, out=values)
        return self._clip(values)

    def observations(self, values: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Return a clipped copy of observations, with NaN for infinities and fill values."""
        if not -NO_VALUE < values.min(initial=0) <= values.max(initial=0) < NO_VALUE:
            values = np.where(abs(values) < NO_VALUE, values, np.nan)
        return self._clip(values.astype(dtype, order="C"))

    @property
    def changes_nothing(self) -> bool:
        """Whether there is neither a transform nor a bound."""
        return self.transform is None and self.bounds == (-np.inf, np.inf)

    @property
    def is_steep(self) -> bool:
        """Whether the inverse of the transform grows faster than a fourth power."""
        transform = self.transform
        return isinstance(transform, Log) or (
            isinstance(transform, BoxCox) and transform.power < 0.25
        )

    @property
    def censoring_points(self) -> tuple[float, float]:
        """The bounds on the scale of the correction."""
        lower, upper = (
            float(self.transformed(np.array([end]))[0]) if np.isfinite(end) else end
            for end in self.bounds
        )
        return lower, upper

    def _clip(self, values: np.ndarray) -> np.ndarray:
        lower, upper = self.bounds
        if lower > -np.inf:
            np.maximum(values, lower, out=values)
        if upper < np.inf:
            np.minimum(values, upper, out=values)
        return values
