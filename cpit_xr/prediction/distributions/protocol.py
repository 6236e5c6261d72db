"""What a predictive distribution must answer. Nothing outside this folder looks into one."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from cpit_xr.execution.slabs import Slab, Table
from cpit_xr.kernels.distributions.atoms import Atoms

Outcome = Callable[[np.ndarray], np.ndarray]


def one_each(points: np.ndarray) -> Table:
    """Return one number a case as a table."""
    return Table(np.array(points, np.float64).reshape(-1, 1), np.arange(len(points)))


class Distribution(abc.ABC):
    """One distribution for each case of a slab, and NaN in every answer for a case that has none.

    Arguments and answers hold one number a case, the cases last.
    """

    @property
    @abc.abstractmethod
    def present(self) -> np.ndarray:
        """Which cases have a distribution."""

    @abc.abstractmethod
    def quantiles(self, levels: Table) -> np.ndarray:
        """Return the inverse CDF at several levels a case, shape (levels, cases)."""

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the inverse CDF."""
        return self.quantiles(one_each(level))[0].astype(np.float64)

    @abc.abstractmethod
    def cdf(self, y: np.ndarray, *, inclusive: bool = True) -> np.ndarray:
        """Return P(Y <= y), or else P(Y < y)."""

    @abc.abstractmethod
    def exceedance(self, y: np.ndarray, *, inclusive: bool = False) -> np.ndarray:
        """Return P(Y > y), or else P(Y >= y)."""

    @abc.abstractmethod
    def mean(self) -> np.ndarray:
        """Return the mean."""

    @abc.abstractmethod
    def variance(self) -> np.ndarray:
        """Return the variance."""

    @abc.abstractmethod
    def expect(self, outcome: Outcome) -> np.ndarray:
        """Return the expectation of `outcome(Y)`."""

    @abc.abstractmethod
    def excess(self, y: np.ndarray) -> np.ndarray:
        """Return the expectation of max(Y - y, 0)."""

    @abc.abstractmethod
    def crps(self, observed: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability score."""

    @abc.abstractmethod
    def crps_between(self, observed: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the part of the CRPS's integral that lies between `ends`, shape (2, cases)."""

    @abc.abstractmethod
    def within_tails(self, tail: np.ndarray) -> np.ndarray:
        """Return the least and the greatest y with both P(Y <= y) and P(Y >= y) at least `tail`."""

    @abc.abstractmethod
    def shortest(self, level: np.ndarray) -> np.ndarray:
        """Return the two ends of the shortest interval that holds `level`."""

    @abc.abstractmethod
    def draw(self, uniform: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return draws, given independent arrays `uniform(0)`, `uniform(1)` of (cases, draws)."""

    @abc.abstractmethod
    def rounded(self, y: np.ndarray) -> np.ndarray:
        """Return `y` in the precision of the point masses, in which a tie is a tie."""

    @abc.abstractmethod
    def tied(self, observed: np.ndarray) -> np.ndarray:
        """Return observations as float64, each moved onto a point mass that rounds to it."""

    @abc.abstractmethod
    def as_atoms(self) -> Atoms:
        """Return weighted points that stand for it, on which smoothing puts its kernels."""

    @abc.abstractmethod
    def usual_bandwidth(self) -> np.ndarray:
        """Return the bandwidth of smoothing by the paper's rule of thumb, s (4 / m)^(1/3)."""

    @abc.abstractmethod
    def part(self, name: str) -> np.ndarray:
        """Return one of the arrays that define it, which `Family.parts` lists."""


class Part(NamedTuple):
    """One of the arrays that define a distribution."""

    long_name: str
    kind: str  # "value", "amount", "probability" or "number", which decides its attributes.
    sizes: Mapping[str, int]
    attrs: Mapping[str, str] = {}


class Family(abc.ABC):
    """Makes the distributions of any slab. As a dataclass, it holds its inputs as Variables."""

    bounds: tuple[float, float]
    #: Whether its distributions take many NumPy steps to make.
    many_steps: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, slab: Slab) -> Distribution:
        """Return the distributions of the slab's cases."""

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """How many points `Distribution.as_atoms` gives each case."""

    @property
    @abc.abstractmethod
    def parts(self) -> dict[str, Part]:
        """The arrays that define each distribution."""

    @property
    @abc.abstractmethod
    def facts(self) -> dict[str, str]:
        """What a Prediction's repr says of it, by heading."""

    @property
    def smoothing(self) -> str:
        """The bandwidth, in words that are equal for families that are smoothed alike."""
        return "none"

    @property
    def unsmoothed(self) -> Family:
        """The same without any smoothing."""
        return self
