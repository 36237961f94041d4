"""What differs between ArviZ 0.23 and ArviZ 1."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Container: TypeAlias = Any
"""ArviZ 0.23's `InferenceData`, or ArviZ 1's `DataTree`."""


class Group(NamedTuple):
    """Each variable's dims and values, and the labels of those dims that are not just counted.

    Attributes:
        aliases: other names for its one variable. They are coordinates, so that `az.loo` still sees
            only one; ArviZ 0.23 needs none.
    """

    variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]]
    coords: Mapping[str, np.ndarray | Sequence[str]]
    aliases: Sequence[str] = ()


@cache
def load_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def _is_legacy() -> bool:
    return load_arviz().__version__.startswith("0.")


def container(groups: Mapping[str, Group], attrs: Mapping[str, str]) -> Container:
    """The installed ArviZ's container of these groups, with the attributes of its schema."""
    import xarray as xr

    attrs = {"created_at": datetime.now(UTC).isoformat(), **attrs}
    datasets = {}
    for name, (variables, coords, aliases) in groups.items():
        dataset = xr.Dataset(variables, attrs=attrs)
        labels = {dim: coords.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        same = {} if _is_legacy() else dict.fromkeys(aliases, next(iter(variables.values())))
        datasets[name] = dataset.assign_coords({**labels, **same})
    if _is_legacy():
        return load_arviz().InferenceData(attrs=dict(attrs), **datasets)
    tree = xr.DataTree.from_dict(datasets)
    tree.attrs.update(attrs)
    return tree


def summary(draws: Float[np.ndarray, "chain draw k"]) -> pd.DataFrame:
    """ArviZ's summary of the bandwidths, unrounded; its interval columns differ by version."""
    group = Group({"bandwidth": (("chain", "draw", "cell"), draws)}, {})
    return pd.DataFrame(load_arviz().summary(container({"posterior": group}, {}), round_to="none"))


def diagnostics(
    t: Float[np.ndarray, "chain draw k"], h: Float[np.ndarray, "chain draw k"]
) -> Float[np.ndarray, "3 k"]:
    """The Monte Carlo error of each mean of h, and the bulk ESS and R-hat of its coordinate t."""
    az, (chains, draws, count) = load_arviz(), t.shape
    # R-hat needs two chains; the halves of a lone one will do.
    halves = t if chains > 1 else t[0, : draws // 2 * 2].reshape(2, -1, count)
    # In units of the mean, because ArviZ takes very small numbers for constants.
    means = abs(h).mean(axis=(0, 1))
    rows = [
        [az.mcse(h[..., k] / mean) * mean, az.ess(t[..., k]), az.rhat(halves[..., k])]
        for k, mean in enumerate(means)
    ]
    return np.array([[np.asarray(value).item() for value in row] for row in rows]).T


def trace_figure(series: Mapping[str, Float[np.ndarray, "chain draw"]]) -> "Figure":
    """ArviZ's rank plot of the draws under each title, as a figure unknown to pyplot."""
    import xarray as xr
    from matplotlib.figure import Figure

    width = min(len(series), 3)
    height = -(-len(series) // width)
    figure = Figure(figsize=(max(3.2 * width, 4.5), 2.6 * height), layout="constrained")
    for place, (title, draws) in enumerate(series.items(), start=1):
        axes = figure.add_subplot(height, width, place)
        with warnings.catch_warnings():
            # ArviZ's own use of deprecated xarray calls is nothing that a user could mend.
            warnings.simplefilter("ignore", FutureWarning)
            _rank_plot(xr.Dataset({"h": (("chain", "draw"), draws)}, _counted(draws)), axes)
        axes.set_title(title, fontsize=10, parse_math=False)
    return figure


def _counted(draws: Float[np.ndarray, "chain draw"]) -> dict[str, np.ndarray]:
    return {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}


def _rank_plot(draws: "xr.Dataset", axes: "Axes") -> None:
    az = load_arviz()
    if _is_legacy():
        az.plot_rank(draws, ax=axes, show=False, backend="matplotlib")
        labels = "rank among all chains", "chain"
    else:
        import xarray as xr

        viz = xr.DataTree.from_dict(
            {
                "/": xr.Dataset({"figure": np.array(axes.figure, dtype=object)}),
                "plot": xr.Dataset({"h": np.array(axes, dtype=object)}),
            }
        )
        plots = az.PlotCollection(draws, viz, aes={"color": ["chain"]}, backend="matplotlib")
        tree = xr.DataTree.from_dict({"posterior": draws})
        az.plot_rank(tree, plot_collection=plots, backend="matplotlib")
        labels = "fractional rank among all chains", "ECDF less uniform"
    axes.set_xlabel(labels[0], fontsize=9)
    axes.set_ylabel(labels[1], fontsize=9)
    axes.tick_params(labelsize=8)
