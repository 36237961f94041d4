"""Data that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["water_pumps"]


def water_pumps() -> pd.DataFrame:
    """The 42 drinking-water pumps in the Sahel that Kokonendji and Somé analyse.

    The columns are the time to failure in months, the distance to the repair centre in
    kilometres, and the mean daily volume in cubic metres.

    >>> water_pumps().shape
    (42, 3)
    """
    with resources.files(__name__).joinpath("water_pumps.csv").open() as file:
        return pd.read_csv(file, dtype=float)
