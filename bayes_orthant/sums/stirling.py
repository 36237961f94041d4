"""Closed-form Bayesian bandwidths of the gamma kernel."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bayes_orthant.kernels.special import deviance
from bayes_orthant.sums.eager import pad
from bayes_orthant.sums.tiles import weighted_means


def _pair(shared: Any, target: Any, source: Any) -> Any:
    alpha, beta, atoms = shared
    (x, skip, own), (u, index, log_weight) = target, source
    term, means = jnp.where(skip == index, own, log_weight), []
    for c, atom in enumerate(atoms):
        xc, uc = x[..., c], u[..., c]
        b = beta[c] + jnp.where(
            xc > 0, deviance(jnp.where(xc > 0, xc, 1), jnp.where(uc > 0, uc, 1)), uc
        )
        power = alpha[c] + jnp.where(xc > 0, 0.5, 1)
        term = jnp.where(
            ((xc > 0) != (uc > 0)) if atom else (xc > 0) & (uc == 0),
            -jnp.inf,
            term - jnp.where(atom & (xc == 0), 0, power * jnp.log(b)),
        )
        means.append(b / (power - 1))
    return term, tuple(means)


_means = eqx.filter_jit(weighted_means)


def stirling_bandwidths(
    x: Any,
    data: Any,
    log_weights: Any,
    alpha: Any,
    beta: Any,
    atoms: Any,
    skip: Any = None,
    own_log_weights: Any = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean bandwidths under inverse-gamma priors."""
    m, n = len(x), len(data)
    skip = np.full(m, -1) if skip is None else skip
    own = np.full(m, -np.inf) if own_log_weights is None else own_log_weights
    with jax.enable_x64(True):
        total, h = _means(
            _pair,
            (np.asarray(alpha, float), np.asarray(beta, float), tuple(map(bool, atoms))),
            (pad(x), pad(skip), pad(own)),
            (pad(data), pad(np.arange(n)), pad(log_weights)),
            pad(np.zeros(n), fill=-np.inf),
        )
        return np.array(total)[:m], np.array(h)[:m]
