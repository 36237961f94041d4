"""Kernels and priors for which M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh has a formula.

Each gives log M_0, up to a term free of u, and M_1/M_0, for targets (a, 1) and data (1, b),
in NumPy or JAX.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import kl_div

from bayes_orthant import kernels
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, Prior
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import AnyArray, Arr, is_traced, namespace, quiet
from bayes_orthant.numerics.elementary import quick_log
from bayes_orthant.numerics.special import deviance

Formula = Callable[..., tuple[AnyArray, AnyArray]]

_BINOMIAL_TERMS = 24  # term j is under 2^j/j! of the first


def closed_form(kernel: Kernel, prior: Prior, exact: bool) -> Formula | None:
    """The formula for this kernel and prior, if any. With `exact`, Stirling's does not count."""
    if isinstance(prior, InverseGammaPrior) and type(kernel) is kernels.Gamma:
        too_vague = not is_traced(prior) and prior.alpha <= 0.5
        return None if exact or too_vague or prior.bounds[0] else gamma_stirling
    if isinstance(prior, BetaPrior) and prior.bounds == (0, 1):
        formulas: dict[type, Formula] = {kernels.Binomial: binomial, kernels.DiracUniform: dirac}
        return formulas.get(type(kernel))
    return None


@quiet
def gamma_stirling(kernel: Kernel, prior: InverseGammaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """With Stirling's formula for Γ(1 + x/h), a pair's posterior is inverse-gamma again.

    Its shape is s = α + ½ and its scale B = β + x log(x/u) + u − x, and M_0 is in proportion to
    B⁻ˢ. At x = 0, s = α + 1 and B = β + u.
    """
    xp, _ = namespace(x, u)
    target, datum = xp.where(x > 0, x, 1), xp.where(u > 0, u, 1)
    log: Callable
    if xp is np:
        ratio, log = (datum - target) / target, np.log
        gap = np.where(abs(ratio) < 0.5, target * (ratio - np.log1p(ratio)), kl_div(target, datum))
    else:
        gap, log = deviance(target, datum), quick_log
    shape = prior.alpha + xp.where(x > 0, 0.5, 1).astype(x.dtype)
    scale = 1 + xp.where(x > 0, gap, u) * (1 / prior.beta)
    log_mass = xp.where((u == 0) & (x > 0), -np.inf, -shape * log(scale))
    return log_mass, scale * (prior.beta / (shape - 1))


def binomial(kernel: Kernel, prior: BetaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """Expand (x + h)^u in powers h^j, each of which makes a beta integral."""
    (xp, special), possible = namespace(x, u), u <= x + 1
    u = xp.where(possible, u, 0)
    a, b = prior.alpha + u * (x == 0), prior.beta + (x + 1 - u)
    term, mass, moment = xp.ones_like(u), 0.0, 0.0
    inverse = (x > 0) / xp.maximum(x, 1)
    for j in range(_BINOMIAL_TERMS):
        mass = mass + term
        term = term * (a + j) / (a + b + j)
        moment = moment + term
        term = term * (u - j) * (inverse / (j + 1))
    log = special.betaln(a, b) - special.betaln(u + 1, x + 2 - u) + u * xp.log(xp.maximum(x, 1))
    return xp.where(possible, log + xp.log(mass), -np.inf), xp.divide(moment, mass)


def dirac(kernel: kernels.DiracUniform, prior: BetaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """The kernel is linear in h, so a pair's posterior is a beta distribution again."""
    assert kernel.classes is not None
    xp, a, b = namespace(x, u)[0], prior.alpha, prior.beta
    return xp.log(xp.where(u == x, b, a / (kernel.classes - 1))), xp.where(u == x, a, a + 1) / (
        a + b + 1
    )
