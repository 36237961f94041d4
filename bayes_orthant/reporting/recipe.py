"""The Python that makes an estimate again, worked out from the estimate itself."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, is_dataclass

import numpy as np

from bayes_orthant import kernels, starts
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.check import Check
from bayes_orthant.auto.features import revised_support, with_features
from bayes_orthant.errors import DataWarning
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.bins import LARGE_SAMPLE
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels.bounded import BoundedKernel
from bayes_orthant.laws.families.independent import Blocks

_SUPPLIED = {
    "weights": "the frequency of each row, or your bo.SurveyWeights",
    "kernel": "your own kernel, or one for each column",
    "start": "the start that you gave",
    "bandwidth": "the bandwidths or the selector that you gave",
}


class _Code(str):
    """Text that is already Python, also inside a list."""

    def __repr__(self) -> str:
        return str(self)


def recipe(estimate: Estimate, seed: int | None = None) -> str:
    """Python that fits the estimate to a table `data`, and writes its report.

    What has no spelling, such as an array of weights, becomes a variable that a comment explains.

    >>> import bayes_orthant as bo
    >>> print(recipe(bo.fit({"it's": [0.2, 0.5, 0.9]}, bandwidth=0.3)))
    import bayes_orthant as bo
    <BLANKLINE>
    # data: your table as a DataFrame, such as bo.read_table(path) returns
    est = bo.fit(
        data[["it's"]],
        kernel='gamma',
        start=None,
        bandwidth=0.3,
    )
    bo.report(est, 'report.html')
    """
    steps: list[str] = []
    while isinstance(estimate, Derived):
        steps.insert(0, _step(estimate))
        estimate = estimate.parent
    options, schema = _options(estimate), estimate.schema
    table = "your table as a DataFrame, such as bo.read_table(path) returns"
    data = f"data[{list(schema.names)!r}]" if schema.named else "data"
    if estimate.data.is_incomplete:
        table, data = "your table, as a dict if it holds a bo.Censored column", "data"
    elif estimate.data.limits:
        table, data = "your bo.Censored, or your column with cells such as '<0.5'", "data"
    elif not schema.named:
        table = "your observations, one a row"
    lines = [f"# data: {table}"]
    lines += [
        f"# {name}: {what}" for name, what in _SUPPLIED.items() if repr(options.get(name)) == name
    ]
    lines += ["est = bo.fit(", f"    {data},"]
    lines += [f"    {name}={value!r}," for name, value in options.items()] + [")"]
    if not (isinstance(estimate, Average) or _is_named(estimate)):
        lines.append("# This page is about one of est.components.")
    seeded = "" if seed is None else f", seed={seed}"
    lines += [*steps, f"bo.report(est, 'report.html'{seeded})"]
    return "\n".join(["import bayes_orthant as bo", "", *lines])


def _is_named(estimate: Estimate) -> bool:
    return isinstance(estimate, KernelEstimate) and estimate.log_damping is None


def _step(estimate: Derived) -> str:
    if estimate.values is None:
        return f"est = est.marginal({list(estimate.columns)!r})"
    schema = estimate.parent.schema
    given = {
        schema.names[j]: schema.select([j]).decode(value).tolist()[0]
        for j, value in zip(estimate.fixed, estimate.values, strict=True)
    }
    return f"est = est.conditional({given!r})"


def _options(estimate: Estimate) -> dict[str, object]:
    """The arguments of `fit` that are not at their defaults."""
    data = estimate.data
    options: dict[str, object] = {}
    if isinstance(estimate, KernelEstimate) and _is_named(estimate):
        options["kernel"] = _kernel(estimate)
        options["start"] = _start(estimate.start)
        options["bandwidth"] = _bandwidth(estimate)
        on_bound = [
            np.isin(data.values[data.weights > 0, j], ends).any()
            for j, ends in enumerate(estimate.bounds)
        ]
        piled = zip(on_bound, estimate.kinds, estimate.points, strict=True)
        if any(seen and kind == "continuous" and not points for seen, kind, points in piled):
            options["zeros"] = "kernel"
        if not estimate.normalize:
            options["normalize"] = False
    elif not all(data.reasons) or "categorical" in estimate.kinds:
        # A file does not record which of its numbers are categories.
        options["kinds"] = _one_or_each(list(estimate.kinds))
    if cap := getattr(getattr(estimate, "kernel_component", estimate), "max_ratio", None):
        options["max_ratio"] = cap
    if any(ends != (0, np.inf) for ends in estimate.bounds):
        ends = [(low, None if high == np.inf else high) for low, high in estimate.bounds]
        options["bounds"] = _one_or_each([None if pair == (0, None) else pair for pair in ends])
    elif isinstance(estimate, Average) and _has_ignored_features(estimate):
        options["bounds"] = None
    if (data.weights != 1).any():
        options["weights"] = _Code("weights")
    if data.is_incomplete and data.boxes.missing.any():
        options["missing"] = "keep"
    elif data.dropped:
        options["missing"] = "drop"
    if not data.is_incomplete and estimate.binned != (len(data.values) > LARGE_SAMPLE):
        options["method"] = "binned" if estimate.binned else "exact"
    return options


def _has_ignored_features(estimate: Average) -> bool:
    """Whether the data have a cap, a pile or an edge that the fit was told not to look for."""
    if not estimate.schema.plain:
        return False
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = with_features(estimate.data).schema
    return not found.plain or revised_support(Check(estimate)) is not None


def _kernel(estimate: KernelEstimate) -> object:
    each: list[str] = []
    built_in = kernels.names() + kernels.names("joint")
    for kernel, labels in zip(estimate.kernels, estimate.schema.categories, strict=True):
        kernel = kernel.kernel if isinstance(kernel, BoundedKernel) else kernel
        if kernel.name not in built_in or type(kernel) is not type(kernels.get(kernel.name)):
            return _Code("kernel")
        # Unless the labels are the codes themselves, the data say how many classes there are.
        own_labels = labels is not None and labels != tuple(range(len(labels)))
        usual = own_labels or kernel.name == "beta" or kernel == kernels.get(kernel.name)
        options = "".join(f", {f.name}={getattr(kernel, f.name)!r}" for f in fields(kernel))
        each.append(kernel.name if usual else _Code(f"bo.kernels.get({kernel.name!r}{options})"))
    return _one_or_each(each)


def _start(start: starts.Start | None) -> object:
    names = [None] if start is None else _families(start)
    return _Code("start") if names is None else _one_or_each(names)


def _families(start: starts.Start) -> list[str | None] | None:
    """The family that was fitted to each column; None if any law was given instead."""
    if isinstance(start, starts.Independent):
        if any(m is not None and j not in start.fitted for j, m in enumerate(start.margins)):
            return None
        return [None if margin is None else margin.name for margin in start.margins]
    if not isinstance(start, Blocks):
        return None if start.known else [start.name] * len(start.kinds)
    names: dict[int, str | None] = {}
    for part, columns in zip(start.parts, start.columns, strict=True):
        if (found := _families(part)) is None:
            return None
        names.update(zip(columns, found, strict=True))
    return [names[j] for j in sorted(names)]


def _bandwidth(estimate: KernelEstimate) -> object:
    selector = estimate.selector
    if estimate.matrix is not None:
        return _Code(f"bo.BandwidthMatrix({estimate.matrix.tolist()})")
    if selector is None and estimate.bandwidths.ndim == 1:
        return _one_or_each(estimate.bandwidths.tolist())
    ours = type(selector).__module__.startswith("bayes_orthant.")
    if not (ours and is_dataclass(selector)) or getattr(selector, "prior", None) is not None:
        return _Code("bandwidth")
    given = [(f.name, getattr(selector, f.name), f.default) for f in fields(selector)]
    with np.printoptions(legacy="1.25"):  # NumPy's scalars as Python's own, which need no import
        options = [f"{name}={value!r}" for name, value, usual in given if value != usual]
    return _Code(f"bo.{type(selector).__name__}({', '.join(options)})")


def _one_or_each(values: Sequence[object]) -> object:
    return values[0] if len(set(values)) == 1 else values
