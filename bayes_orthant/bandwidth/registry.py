"""Selectors by name."""

from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.bandwidth.cross_validation import LSCV, LikelihoodCV
from bayes_orthant.bandwidth.global_bayes import GlobalBayes
from bayes_orthant.bandwidth.pointwise import AdaptiveBayes, LocalBayes
from bayes_orthant.errors import OptionError

SELECTORS: dict[str, type[Selector]] = {
    selector.name: selector
    for selector in (AdaptiveBayes, LocalBayes, GlobalBayes, LSCV, LikelihoodCV)
}


def as_selector(spec: object) -> Selector:
    """A selector as it is, or the one of that name with its default options.

    >>> as_selector("lscv")
    LSCV()
    """
    if isinstance(spec, Selector):
        return spec
    if isinstance(spec, str) and spec in SELECTORS:
        return SELECTORS[spec]()
    if isinstance(spec, type) and spec in SELECTORS.values():
        return spec()
    raise OptionError(
        f"unknown bandwidth {spec!r}: give a number, one per column, a selector such as "
        f"AdaptiveBayes(), or one of {', '.join(map(repr, SELECTORS))}"
    )
