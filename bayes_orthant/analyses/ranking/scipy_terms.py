"""A fitted law as a user of `scipy.stats` would write it."""

import math

from bayes_orthant import starts

_GREATEST_LOG = 600  # Beyond it SciPy's x/scale would overflow.


def scipy_terms(law: starts.Margin) -> tuple[str, dict[str, float]]:
    """The name in `scipy.stats` and the keywords."""
    own = {name: float(value) for name, value in law.parameters.items()}
    match law:
        case starts.Lomax():
            return "lomax", {"c": own["tail"], "scale": own["scale"]}
        case starts.LogLogistic():
            return "fisk", {"c": own["shape"], "scale": own["scale"]}
        case starts.HalfStudent():
            # SciPy has no folded t, but the studentized range of two values is √2 |t|.
            scale = own["scale"] / math.sqrt(2)
            return "studentized_range", {"k": 2, "df": own["tail"], "scale": scale}
        case starts.GeneralizedGamma():
            mu, sigma, q = own.values()
            log_scale = mu + sigma * math.log(q * q) / q if abs(q) > 1e-4 else math.inf
            if abs(log_scale - mu) > _GREATEST_LOG or abs(log_scale) > _GREATEST_LOG:
                return scipy_terms(starts.Lognormal(mu - sigma * q / 2, sigma))
            return "gengamma", {"a": q**-2, "c": q / sigma, "scale": math.exp(log_scale)}
    name, keywords = law._scipy_terms() or (law.name, own)
    return name, {key: float(value) for key, value in keywords.items()}
