"""What takes a mean over a distribution of named columns: moments, entropy and regions."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import DataError, DataWarning, OptionError, warn
from bayes_orthant.estimate.arguments import elementwise, real_number
from bayes_orthant.estimate.queries import PerColumnValue, Queries
from bayes_orthant.estimate.regions import HighestDensityRegion, highest_density_region
from bayes_orthant.laws.base import Moments, Points
from bayes_orthant.numerics.answers import answer
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.threads import one_blas_thread

_AVERAGED_DRAWS = 1 << 16


@dataclass(frozen=True, eq=False, repr=False)
class Expectations(Queries):
    """The verbs of an `Estimate` that integrate over its law."""

    @abstractmethod
    def _warn_if_guessed(
        self,
        name: str,
        function: Callable[[Vector], Vector],
        low: float = 0,
        high: float = math.inf,
        conditional: bool = False,
    ) -> None:
        """Warn if much of an expectation comes from values about which the data say nothing."""

    @answer
    def mean(self) -> Float[np.ndarray, " d"]:
        """The mean, shape (d,); inf where it diverges."""
        self._refuse_categories("mean")
        self._warn_if_guessed("mean", np.positive)
        return self._means.copy()

    @answer
    def cov(self) -> Float[np.ndarray, "d d"]:
        """The covariance matrix, shape (d, d); inf where it diverges."""
        return self._covariance("cov").copy()

    @answer
    def var(self) -> PerColumnValue:
        """Each column's variance; inf where it diverges."""
        return np.diag(self._covariance("var")).copy().squeeze()[()]

    @answer
    def std(self) -> PerColumnValue:
        """Each column's standard deviation; inf where it diverges."""
        if not self._squares_are_doubles:
            return self._each_column("std", lambda column: column.rule.mean_and_deviation()[1])
        return np.sqrt(np.diag(self._covariance("std"))).squeeze()[()]

    @answer
    def moment(self, order: float) -> PerColumnValue:
        """Each column's E X^order; inf where it diverges."""
        order = real_number(order, "order")
        self._warn_if_guessed("moment", lambda x: x**order)
        return self._each_column("moment", lambda column: column.rule.moments(order))

    @answer
    def entropy(self) -> float:
        """−E log f(X) in nats, where f is the normalised `pdf`.

        In several columns it is a mean over 65,536 fixed draws, good to about 0.005.
        """
        if self._is_one_number:
            column = self._columns[0]
            return -column.expect(column.log_density, 0, math.inf)
        return float(-self._cloud[1] @ self._cloud_logs)

    @answer
    def expect(
        self,
        func: Callable | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """E[func(X); lb ≤ X ≤ ub], divided by P(lb ≤ X ≤ ub) if `conditional`.

        `func` defaults to X itself. It takes one number or an array of them. In several columns
        it takes points as `sample` gives them, there are no limits, and the result is a mean over
        65,536 fixed draws.

        >>> import bayes_orthant as bo
        >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
        >>> round(est.expect(lambda x: max(x - 2, 0)), 4)
        0.2936
        """
        if func is not None and not callable(func):
            raise OptionError(f"expect takes a function, such as np.log; not {func!r:.50}.")
        if not self._is_one_number:
            if func is None or lb is not None or ub is not None:
                raise OptionError(
                    "In several columns, or for categories, expect takes a function of the points "
                    "and no limits. Take a marginal first, or put the limits into the function."
                )
            points, weights = self._cloud
            return float(weights @ elementwise(func, self.schema.decode(points)))
        column = self._columns[0]
        low = 0.0 if lb is None else real_number(lb, "lb", finite=False)
        high = math.inf if ub is None else real_number(ub, "ub", finite=False)
        function = np.positive if func is None else partial(elementwise, func)
        total = column.expect(function, low, high)
        mass = column.expect(np.ones_like, low, high) if conditional else 1.0
        if mass == 0:
            raise DataError(f"There is no mass from {low:g} to {high:g}. Widen the limits.")
        if math.isnan(total):
            raise DataError("The expectation is undefined: func is NaN, or unbounded both ways.")
        self._warn_if_guessed("expectation", function, low, high, conditional)
        return total / mass

    @answer
    def hdr(self, level: float = 0.95) -> HighestDensityRegion:
        """The smallest region that holds this probability: {x : f(x) ≥ threshold}.

        >>> import bayes_orthant as bo
        >>> est = bo.fit([1.8, 2.0, 2.2, 7.8, 8.0, 8.2], kernel="gaussian", bandwidth=0.3)
        >>> est.hdr(0.9).intervals.round(2)
        array([[1.44, 2.56],
               [7.44, 8.56]])
        """
        return highest_density_region(self, real_number(level, "level"))

    @cached_property
    @one_blas_thread()
    def _moments(self) -> Moments:
        return self.law.moments()

    @cached_property
    def _squares_are_doubles(self) -> bool:
        largest = self.data.values.max(axis=0)
        return bool(((largest == 0) | ((largest > 1e-140) & (largest < 1e140))).all())

    @cached_property
    def _means(self) -> Float[np.ndarray, " d"]:
        if self._squares_are_doubles:
            return self._moments[0]
        return np.array([column.rule.mean_and_deviation()[0] for column in self._columns])

    def _covariance(self, name: str) -> Float[np.ndarray, "d d"]:
        self._refuse_categories(name)
        if not self._squares_are_doubles:
            warn(
                f"{name} needs values between 1e-140 and 1e140, or their squares leave the range "
                "of doubles and become 0 or inf. Use std(), or rescale the columns.",
                DataWarning,
            )
        self._warn_if_guessed("variance", lambda x: (x - self._means[0]) ** 2)
        return self._moments[1]

    @cached_property
    def _cloud(self) -> tuple[Points, Vector]:
        """Points and weights that stand for the law where no rule does: fixed draws."""
        if self.kinds == ("categorical",):
            codes = np.arange(float(len(self.schema.categories[0] or ())))[:, None]
            masses = np.exp(self.law.log_density(codes))
            return codes[masses > 0], masses[masses > 0]
        draws = self.law.sample(np.random.default_rng(0), _AVERAGED_DRAWS)
        return draws, np.full(len(draws), 1 / len(draws))

    @cached_property
    def _cloud_logs(self) -> Vector:
        return self.law.log_density(self._cloud[0])
