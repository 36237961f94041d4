"""The NumPyro distributions that a file may name, and how they are rebuilt from parameters."""

from types import ModuleType

import jax
import numpy as np

# Each class's positional arguments, under the names of the attributes that keep them.
_DISTRIBUTIONS = {
    "AsymmetricLaplace": "loc scale asymmetry",
    "BernoulliLogits": "logits",
    "BernoulliProbs": "probs",
    "Beta": "concentration1 concentration0",
    "BetaBinomial": "concentration1 concentration0 total_count",
    "BetaNegativeBinomial": "concentration1 concentration0 n",
    "BetaProportion": "mean concentration",
    "BinomialLogits": "logits total_count",
    "BinomialProbs": "probs total_count",
    "CategoricalLogits": "logits",
    "CategoricalProbs": "probs",
    "Cauchy": "loc scale",
    "Chi2": "df",
    "Dagum": "concentration sharpness scale",
    "Dirichlet": "concentration",
    "DiscreteUniform": "low high",
    "DoublyTruncatedPowerLaw": "alpha low high",
    "ExpandedDistribution": "base_dist batch_shape",
    "Exponential": "rate",
    "FoldedDistribution": "base_dist",
    "Gamma": "concentration rate",
    "GammaPoisson": "concentration rate",
    "GaussianCopula": "marginal_dist correlation_matrix",
    "GeometricLogits": "logits",
    "GeometricProbs": "probs",
    "Gompertz": "concentration rate",
    "Gumbel": "loc scale",
    "HalfCauchy": "scale",
    "HalfNormal": "scale",
    "HurdleLogits": "base_dist gate_logits",
    "HurdlePoisson": "gate rate",
    "HurdleProbs": "base_dist gate",
    "Independent": "base_dist reinterpreted_batch_ndims",
    "InverseGamma": "concentration rate",
    "InverseWishart": "concentration scale_matrix",
    "Kumaraswamy": "concentration1 concentration0",
    "Laplace": "loc scale",
    "LeftTruncatedDistribution": "base_dist low",
    "LeftTruncatedGamma": "base_dist low",
    "Levy": "loc scale",
    "LogNormal": "loc scale",
    "LogUniform": "low high",
    "Logistic": "loc scale",
    "LowRankMultivariateNormal": "loc cov_factor cov_diag",
    "LowerTruncatedPowerLaw": "alpha low",
    "MixtureGeneral": "mixing_distribution component_distributions support",
    "MixtureSameFamily": "mixing_distribution component_distribution",
    "MultivariateNormal": "loc scale_tril",
    "MultivariateStudentT": "df loc scale_tril",
    "NegativeBinomial2": "mean concentration",
    "NegativeBinomialLogits": "total_count logits",
    "NegativeBinomialProbs": "total_count probs",
    "Normal": "loc scale",
    "Pareto": "scale alpha",
    "Poisson": "rate",
    "RightTruncatedDistribution": "base_dist high",
    "RightTruncatedGamma": "base_dist high",
    "SoftLaplace": "loc scale",
    "StudentT": "df loc scale",
    "TransformedDistribution": "base_dist transforms",
    "TwoSidedTruncatedDistribution": "base_dist low high",
    "TwoSidedTruncatedGamma": "base_dist low high",
    "Uniform": "low high",
    "Weibull": "scale concentration",
    "ZeroInflatedLogits": "base_dist gate_logits",
    "ZeroInflatedPoisson": "gate rate",
    "ZeroInflatedProbs": "base_dist gate",
}
_TRANSFORMS = {
    "AbsTransform": "",
    "AffineTransform": "loc scale domain",
    "ComposeTransform": "parts",
    "ExpTransform": "domain",
    "PowerTransform": "exponent",
    "SigmoidTransform": "",
    "SoftplusTransform": "",
}
_CONSTRAINTS = {
    "greater_than": "lower_bound",
    "greater_than_eq": "lower_bound",
    "independent": "base_constraint reinterpreted_batch_ndims",
    "interval": "lower_bound upper_bound",
    "less_than": "upper_bound",
}
_CONSTANTS = ("nonnegative", "nonnegative_integer", "positive", "real", "unit_interval")
# Arguments that do not come next in their constructor.
_KEYWORDS = ("scale_tril", "support")

FIELDS = {
    f"numpyro.{name}": fields
    for name, fields in (
        _DISTRIBUTIONS | _TRANSFORMS | _CONSTRAINTS | dict.fromkeys(_CONSTANTS, "")
    ).items()
}


def tag_of(thing: object) -> str | None:
    """The tag of an allowed NumPyro object. NumPyro is not imported for anything else."""
    if not type(thing).__module__.startswith("numpyro."):
        return None
    for tag in FIELDS:
        found = _find(tag)
        if type(thing) is (found if isinstance(found, type) else type(found)):
            return tag
    return None


def is_double(thing: object) -> bool:
    """Whether it was made with JAX in float64, which sets the precision of what it derives."""
    leaves = jax.tree.leaves(thing)
    return any(isinstance(leaf, jax.Array) and leaf.dtype == np.float64 for leaf in leaves)


def parameters(tag: str, thing: object) -> dict[str, object]:
    """The arguments from which `build` makes it again."""
    with jax.enable_x64(True):  # A few of NumPyro's parameters are computed when read.
        return {name: getattr(thing, name) for name in FIELDS[tag].split()}


def build(tag: str, fields: dict[str, object], double: bool) -> object:
    """The NumPyro object with these parameters."""
    found = _find(tag)
    if not isinstance(found, type):
        return found
    names = FIELDS[tag].split()
    keywords = {name: fields[name] for name in names if name in _KEYWORDS}
    with jax.enable_x64(double):
        return found(*(fields[name] for name in names if name not in keywords), **keywords)


def _find(tag: str) -> object:
    from numpyro import distributions

    name = tag.removeprefix("numpyro.")
    if name in _DISTRIBUTIONS:
        home: ModuleType = distributions
    else:
        home = distributions.transforms if name in _TRANSFORMS else distributions.constraints
    # Some classes are exported only through a function that chooses among them.
    homes = (home, distributions.discrete, distributions.truncated, distributions.conjugate)
    return next((getattr(module, name) for module in homes if hasattr(module, name)), None)
