"""Kernels and priors for which M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh has a formula.

Each gives log M_0, up to a term free of u, and M_1/M_0, for targets (a, 1) and data (b,).
"""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln, kl_div, xlogy

from bayes_orthant import kernels
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, Prior
from bayes_orthant.kernels.base import Kernel

Formula = Callable[..., tuple[np.ndarray, np.ndarray]]

_BINOMIAL_TERMS = 24  # term j is under 2^j/j! of the first


def closed_form(kernel: Kernel, prior: Prior, exact: bool) -> Formula | None:
    """The formula for this kernel and prior, if any. With `exact`, Stirling's does not count."""
    if isinstance(prior, InverseGammaPrior) and type(kernel) is kernels.Gamma:
        return None if exact or prior.alpha <= 0.5 else gamma_stirling
    if isinstance(prior, BetaPrior) and prior.bounds == (0, 1):
        formulas: dict[type, Formula] = {kernels.Binomial: binomial, kernels.DiracUniform: dirac}
        return formulas.get(type(kernel))
    return None


def gamma_stirling(
    kernel: Kernel, prior: InverseGammaPrior, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With Stirling's formula for Γ(1 + x/h), a pair's posterior is inverse-gamma again."""
    with np.errstate(all="ignore"):
        gap = (u - x) / x
        deviance = np.where(np.abs(gap) < 0.5, x * (gap - np.log1p(gap)), kl_div(x, u))
    shape, scale = prior.alpha + np.where(x > 0, 0.5, 1), prior.beta + deviance
    return -shape * np.log(scale), scale / (shape - 1)


def binomial(
    kernel: Kernel, prior: BetaPrior, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Expand (x + h)^u in powers h^j, each of which makes a beta integral."""
    possible = u <= x + 1
    u = np.where(possible, u, 0)
    a, b = prior.alpha + u * (x == 0), prior.beta + x + 1 - u
    term, mass, moment = np.ones(u.shape), np.zeros(u.shape), np.zeros(u.shape)
    inverse = (x > 0) / np.maximum(x, 1)
    for j in range(_BINOMIAL_TERMS):
        mass += term
        term = term * (a + j) / (a + b + j)
        moment += term
        term *= (u - j) * (inverse / (j + 1))
    log = betaln(a, b) - betaln(u + 1, x + 2 - u) + xlogy(u, np.maximum(x, 1)) + np.log(mass)
    return np.where(possible, log, -np.inf), moment / mass


def dirac(
    kernel: kernels.DiracUniform, prior: BetaPrior, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel is linear in h, so a pair's posterior is a beta distribution again."""
    assert kernel.classes is not None
    a, b = prior.alpha, prior.beta
    return np.log(np.where(u == x, b, a / (kernel.classes - 1))), (a + (u != x)) / (a + b + 1)
