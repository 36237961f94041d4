"""The parts that a file of format 1 may name, each with its decoder.

Tags and the decoders' parameters are the format, and never change. The classes behind them may.
"""

from bayes_orthant.io.saved.version_1 import (
    bandwidths,
    data,
    distributions,
    estimates,
    kernels,
    starts,
)

PARTS = (
    data.PARTS
    | kernels.PARTS
    | starts.PARTS
    | bandwidths.PARTS
    | distributions.PARTS
    | estimates.PARTS
)
