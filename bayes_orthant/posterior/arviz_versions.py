"""What differs between ArviZ 0.23 and ArviZ 1."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Container: TypeAlias = Any
"""ArviZ 0.23's `InferenceData`, or ArviZ 1's `DataTree`."""
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""A group of the container: each variable's dims and values."""


@cache
def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def _is_legacy() -> bool:
    return _arviz().__version__.startswith("0.")


def container(
    groups: Mapping[str, Variables], coords: Mapping[str, ArrayLike], attrs: Mapping[str, str]
) -> Container:
    """The installed ArviZ's container of these groups."""
    import xarray as xr

    datasets = {}
    for group, variables in groups.items():
        dataset = xr.Dataset(variables, attrs=dict(attrs) if group == "posterior" else {})
        labels = {dim: coords.get(str(dim), np.arange(n)) for dim, n in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(labels)
    if _is_legacy():
        return _arviz().InferenceData(attrs=dict(attrs), **datasets)
    tree = xr.DataTree.from_dict(datasets)
    tree.attrs.update(attrs)
    return tree


def summary(posterior: Container) -> pd.DataFrame:
    """ArviZ's summary of the bandwidths, unrounded; its interval columns differ by version."""
    return pd.DataFrame(_arviz().summary(posterior, var_names=["bandwidth"], round_to="none"))


def diagnostics(draws: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "3 k"]:
    """The mean's Monte Carlo error, the bulk ESS and R-hat of each cell."""
    az = _arviz()
    # R-hat needs two chains; the halves of a lone one will do.
    halves = draws if len(draws) > 1 else draws[0, : draws.shape[1] // 2 * 2]
    halves = halves.reshape(max(len(draws), 2), -1, draws.shape[2])
    with np.errstate(all="ignore"):
        rows = [
            # In units of the mean, because ArviZ takes very small numbers for constants.
            [az.mcse(cell / cell.mean()) * cell.mean(), az.ess(cell / cell.mean()), az.rhat(half)]
            for cell, half in zip(np.moveaxis(draws, 2, 0), np.moveaxis(halves, 2, 0), strict=True)
        ]
    return np.array([[np.asarray(value).item() for value in row] for row in rows]).T


def trace_figure(posterior: Container, cells: Sequence[tuple[int | str, str]]) -> "Figure":
    """ArviZ's rank plot of some (observation, column) cells, as a figure unknown to pyplot.

    For a global bandwidth a cell's observation is ignored.
    """
    import xarray as xr
    from matplotlib.figure import Figure

    bandwidth = posterior["posterior"]["bandwidth"]
    width = min(len(cells), 3)
    height = -(-len(cells) // width)
    figure = Figure(figsize=(max(3.2 * width, 4.5), 2.6 * height), layout="constrained")
    for place, (observation, column) in enumerate(cells, start=1):
        draws, title = bandwidth.sel(column=column), str(column)
        if "observation" in draws.dims:
            draws, title = draws.sel(observation=observation), f"{column}, row {observation}"
        axes = figure.add_subplot(height, width, place)
        with warnings.catch_warnings():
            # ArviZ's own use of deprecated xarray calls is nothing that a user could mend.
            warnings.simplefilter("ignore", FutureWarning)
            _rank_plot(xr.Dataset({"h": draws.reset_coords(drop=True)}), axes)
        axes.set_title(title, fontsize=10, parse_math=False)
    return figure


def _rank_plot(draws: "xr.Dataset", axes: "Axes") -> None:
    az = _arviz()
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
