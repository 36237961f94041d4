"""Kernels over all the columns at once, under a full bandwidth matrix."""

import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.classical import Gaussian
from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.kernels.scale import LogNormal1
from bayes_orthant.numerics.arrays import AnyArray, Arr, floats, full_precision, namespace
from bayes_orthant.numerics.control import fixed
from bayes_orthant.numerics.factorisations import without_lapack
from bayes_orthant.numerics.matrices import (
    cholesky,
    correlation_of,
    decoupled,
    diagonal,
    inverse,
    inverse_root,
    log_determinant,
    outer,
    triangular_inverse,
)

Point = Float[Array, " d"]
Matrix = Float[Array, "d d"]

_LOG_STEPS = np.arange(-25, 25, 0.25)  # the distances at which a bump is measured, over the datum
_SECANT_STEPS = 6


class JointKernel(eqx.Module):
    """A density K_{x,H}(u) in the datum u, over all the columns, which are continuous.

    A subclass needs only `logpdf`, which must be traceable, and differentiable in H. Selectors,
    the normalising constant and the posterior check follow from it by sampling, at some hundred
    times the cost of a built-in kernel's closed forms. `check` tests it.

    Attributes:
        name: the class's name, unless it gives one.

    >>> from jax.scipy.stats import multivariate_normal
    >>> class Roots(JointKernel):
    ...     def logpdf(self, u, x, H):
    ...         in_roots = multivariate_normal.logpdf(jnp.sqrt(u), jnp.sqrt(x), H)
    ...         return in_roots - jnp.log(2 * jnp.sqrt(u)).sum()
    >>> round(float(Roots().logpdf(jnp.ones(2), jnp.ones(2), 0.01 * jnp.eye(2))), 3)
    1.381
    """

    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"

    __getattribute__ = object.__getattribute__  # as for `Kernel`

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    @abstractmethod
    def logpdf(self, u: Point, x: Point, H: Matrix) -> Float[Array, ""]:
        """log K_{x,H}(u) for one pair and a positive definite H; -inf where there is no mass."""

    # The rest is internal, and closed forms override it.
    @property
    def _counterpart(self) -> Kernel:
        """A kernel of one column whose bumps are like this one's; it guides quadrature."""
        return Gamma()

    def _log_pairs(
        self,
        u: Float[Array, "*#m d"],
        x: Float[Array, "*#m d"],
        H: Float[Array, "*#m d d"],
        atoms: tuple[bool, ...] = (),
    ) -> Float[Array, "*m"]:
        """`logpdf` with broadcasting. Far out, a plain formula may be NaN."""
        logs = jnp.vectorize(without_lapack(self.logpdf), signature="(d),(d),(d,d)->()")(u, x, H)
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs).astype(x.dtype)

    def _widths(self, u: Point, H: Matrix) -> Point:
        """The deviation in each column of the bump x ↦ K_{x,H}(u).

        It is measured along the axes, and widened as H's correlations imply.
        """
        steps = jnp.exp(jnp.asarray(_LOG_STEPS, u.dtype))[:, None] * jnp.where(u > 0, u, 1)[None]
        x = u[None, None] + steps[:, :, None] * jnp.eye(len(u), dtype=u.dtype)[None]
        logs = self._log_pairs(u[None, None], x, H[None, None])
        heights = jnp.exp(2 * (logs - jnp.nan_to_num(logs.max(axis=0), neginf=0)[None]))
        along_axes = (heights * steps).sum(axis=0) * 0.25 * 2 / math.sqrt(math.pi)
        along_axes = jnp.where(along_axes > 0, along_axes, steps[len(steps) // 2])
        return along_axes * jnp.sqrt(diagonal(H) * diagonal(inverse(H)))

    def _matrix_for(self, u: Point, covariance: Matrix) -> Matrix:
        """The H under which the bump about u has about this covariance, on `_scale`."""
        wanted = jnp.log(diagonal(covariance)) / 2
        correlation = correlation_of(covariance)

        def matrix(log_scales: Point) -> Matrix:
            return correlation * jnp.exp(log_scales[:, None] + log_scales[None])

        def improve(log_scales: Point, _: None) -> tuple[Point, None]:
            here, further = (jnp.log(self._widths(u, matrix(log_scales - s))) for s in (0, 0.5))
            slopes = jnp.clip(2 * (here - further), 0.25, 4)
            return log_scales + jnp.clip((wanted - here) / slopes, -8, 8), None

        # From a tenth of the datum or of 1, whichever is less: so no kernel starts flat.
        first = jnp.log(jnp.minimum(jnp.exp(wanted), 0.1))
        return matrix(jax.lax.scan(improve, first, length=_SECANT_STEPS)[0])

    def _scale(self, x: Arr) -> Arr:
        """The scale on which the data's covariance says what H should be."""
        return x

    def _log_slope(self, x: Arr) -> Arr:
        """The log of that scale's derivative."""
        return namespace(x)[0].zeros_like(x)

    def _offer(
        self, u: Point, H: Matrix, z: Float[Array, "k d"], typical: Matrix
    ) -> tuple[Float[Array, "k d"], Float[Array, "k d"]]:
        """Targets that cover the bump about u if z is standard, and each column's log dx/dz.

        The bump is measured under the `typical` matrix. The targets have no gradient, since one
        that moved could cross the edge of the orthant.
        """
        u, H, typical = fixed((u, H, typical))
        units = self._widths(u, typical) / jnp.sqrt(diagonal(typical))
        root = units[:, None] * cholesky(H)
        return u[None] + z @ root.T, jnp.log(diagonal(root))[None] + 0 * z


class LocationScale(JointKernel):
    """|W| Π_l k(z_l) Π_l φ′(u_l), with z = W (φ(u) − φ(x)) and WᵀW = H⁻¹.

    The same formula serves any subset of the columns, so these kernels allow point masses at zero.
    """

    @property
    @abstractmethod
    def _profile(self) -> Kernel:
        """k is this kernel at x = 0 and h = 1."""

    @property
    def _is_normal(self) -> bool:
        return type(self._profile) is Gaussian

    def _reaches(self, x: AnyArray) -> Bool[AnyArray, "..."]:
        """Where φ is finite."""
        return namespace(x)[0].isfinite(x)

    @full_precision
    def logpdf(self, u: ArrayLike, x: ArrayLike, H: ArrayLike) -> Array:
        datum, target, matrix = floats(u, x, H)
        return self._log_pairs(datum, target, matrix)

    def _log_pairs(self, u: Array, x: Array, H: Array, atoms: tuple[bool, ...] = ()) -> Array:
        possible, absent = jnp.array(True), jnp.zeros((), x.dtype)
        if any(atoms):
            flags = np.reshape(atoms, (1,) * (x.ndim - 1) + (-1,))
            at_u, at_x = (u == 0) & flags, (x == 0) & flags
            # Where the patterns differ the term is 0, so that of H's owner will do.
            owners = at_u if H.shape[:-2] == u.shape[:-1] else at_x
            possible, absent = (at_u == at_x).all(axis=-1), owners.sum(axis=-1)
            u, x, H = jnp.where(at_u, 1, u), jnp.where(at_x, 1, x), decoupled(H, ~owners)
        possible &= self._reaches(u).all(axis=-1) & self._reaches(x).all(axis=-1)
        u, x = (jnp.where(self._reaches(v), v, 1) for v in (u, x))
        whitening, log_size = self._whitening(H)
        at_datum, at_target, d = self._scale(u), self._scale(x), x.shape[-1]
        gaps = [at_datum[..., c] - at_target[..., c] for c in range(d)]
        logs = log_size + self._log_slope(u).sum(axis=-1) - absent * self._log_k(absent * 0)
        for row in range(d):
            logs += self._log_k(sum(whitening[..., row, c] * gaps[c] for c in range(d)))
        return jnp.where(possible, logs, -jnp.inf)

    def _log_k(self, z: ArrayLike) -> Array:
        return self._profile.logpdf(z, 0, 1)

    def _whitening(self, H: Array) -> tuple[Array, Array]:
        """W and the log of its determinant. Only a normal profile is the same for every root."""
        whitening = triangular_inverse(cholesky(H)) if self._is_normal else inverse_root(H)
        return whitening, -log_determinant(H) / 2

    def _widths(self, u: Point, H: Matrix) -> Point:
        widths = self._profile.width(u, jnp.sqrt(diagonal(H)))
        return widths * jnp.exp(-self._log_slope(jnp.where(self._reaches(u), u, 1)))

    def _matrix_for(self, u: Point, covariance: Matrix) -> Matrix:
        return covariance / float(self._profile.width(np.zeros(()), 1.0)) ** 2


class Classical(LocationScale):
    """A symmetric kernel under a full matrix; diag(h²) gives its product with bandwidths h."""

    kernel: Kernel

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.kernel.name

    @property
    def _profile(self) -> Kernel:
        return self.kernel

    @property
    def _counterpart(self) -> Kernel:
        return self.kernel


class MultivariateLognormal(LocationScale):
    """N(log u − log x; 0, H) / Π u. H has no unit, and the mass over x is exp(1ᵀH1/2).

    Under an inverse-Wishart prior its adaptive and local matrices have an exact closed form. At a
    zero, in u or in x, it is 0.

    >>> H = [[0.2, 0.1], [0.1, 0.3]]
    >>> round(float(MultivariateLognormal().logpdf([1.0, 2.0], [1.5, 2.0], H)), 4)
    -1.5264
    """

    name = "multivariate_lognormal"

    @property
    def _profile(self) -> Kernel:
        return Gaussian()

    @property
    def _counterpart(self) -> Kernel:
        return LogNormal1()

    def _reaches(self, x: AnyArray) -> Bool[AnyArray, "..."]:
        return (x > 0) & (x < np.inf)

    def _scale(self, x: Arr) -> Arr:
        return namespace(x)[0].log(x)

    def _log_slope(self, x: Arr) -> Arr:
        return -namespace(x)[0].log(x)

    def _matrix_for(self, u: Point, covariance: Matrix) -> Matrix:
        # A bump lies H1 from its datum, so its mean square about that is H + H11ᵀH.
        shift = covariance.sum(axis=1)
        kept = 2 / (1 + jnp.sqrt(1 + 4 * shift.sum()))
        return covariance - (1 - kept) * outer(shift) / shift.sum()

    def _offer(self, u: Point, H: Matrix, z: Array, typical: Matrix) -> tuple[Array, Array]:
        root = cholesky(H)
        logs = self._bumps(u, H)[0][None] + z @ root.T
        return jnp.exp(logs), logs + jnp.log(diagonal(root))[None]

    def _bumps(
        self, u: Float[Arr, "*n d"], H: Float[AnyArray, "*#n d d"]
    ) -> tuple[Float[Arr, "*n d"], Float[Arr, "*n"]]:
        """Over x, log x is normal with covariance H: its mean, and the bump's log mass."""
        xp, reached = namespace(u, H)[0], self._reaches(u)
        shifts = xp.broadcast_to(H.sum(axis=-1), u.shape)
        log_masses = xp.where(reached.all(axis=-1), shifts.sum(axis=-1) / 2, -np.inf)
        return xp.log(xp.where(reached, u, 1)) + shifts, log_masses
