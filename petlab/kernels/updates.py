"""The multiplicative update that ends every step of EM. Arrays are [row, plane]."""

import numpy as np

from petlab.kernels.compiler import kernel


@kernel
def multiply(
    result: np.ndarray,
    most: np.ndarray,
    image: np.ndarray,
    top: np.ndarray,
    bottom: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Set `result` to each plane's share of the way to image · top / bottom, and `most` to the plane's largest."""
    one = result.dtype.type(1)
    for row in range(result.shape[0]):
        for z in range(result.shape[1]):
            factor = one if bottom[row, z] <= 0 else top[row, z] / bottom[row, z]
            result[row, z] = value = image[row, z] * (factor * shares[z] + (one - shares[z]))
            most[z] = value if value > most[z] else most[z]


@kernel
def flush(values: np.ndarray, least: float) -> None:
    """Zero what is no more than `least`, in a flat array. Infinity and NaN stay in sight."""
    zero = values.dtype.type(0)
    for index in range(len(values)):
        values[index] = values[index] if values[index] > least else values[index] * zero
