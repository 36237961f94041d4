"""The former name of `KernelMatrix.slopes`."""

from bayes_orthant.sums.matrices import KernelMatrix


def tabulated_sum(kernel, x, data, h, *weights, slopes):  # type: ignore[no-untyped-def]
    return KernelMatrix(kernel, x, data, h).slopes(*weights)
