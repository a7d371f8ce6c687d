"""Least squares on a sparse design, with a few entries in each row."""

import numpy as np

from .._compiling import kernel, summing_kernel
from .._typing import Floats, Ints

RIDGE, LEAST_PIVOT = 1e-11, 1e-6
"""A slight ridge makes the normal equations regular. A smaller pivot marks a redundant column."""


@summing_kernel
def dense_least_squares(
    indptr: Ints, indices: Ints, data: Floats, responses: Floats, size: int
) -> tuple[Floats, int]:
    """Give the coefficients (size, response) and the rank, by elimination on the normal equations.

    The design has `size` columns and is in CSR form: `indptr` are its row pointers, `indices` its
    column indices and `data` its values. `responses` is (row, response).
    """
    width = responses.shape[1]
    normal = np.zeros((size, size + width))  # with the right-hand sides as its last columns
    for k in range(len(responses)):
        for i in range(indptr[k], indptr[k + 1]):
            for j in range(indptr[k], indptr[k + 1]):
                normal[indices[i], indices[j]] += data[i] * data[j]
            for j in range(width):
                normal[indices[i], size + j] += data[i] * responses[k, j]
    squares, rank = np.zeros(size), 0
    for i in range(size):
        squares[i] = normal[i, i] if normal[i, i] > 0 else 1.0
        normal[i, i] += RIDGE * squares[i]
    for i in range(size):
        rank += abs(normal[i, i]) > LEAST_PIVOT * squares[i]
        for k in range(i + 1, size):
            factor, target, source = normal[i, k] / normal[i, i], normal[k, k:], normal[i, k:]
            for j in range(target.size if factor else 0):
                target[j] -= factor * source[j]
    coefficients = np.zeros((size, width))
    for i in range(size - 1, -1, -1):
        for j in range(width):
            known = 0.0
            for k in range(i + 1, size):
                known += normal[i, k] * coefficients[k, j]
            coefficients[i, j] = (normal[i, size + j] - known) / normal[i, i]
    return coefficients, rank


@kernel
def predictions(indices: Ints, data: Floats, coefficients: Floats) -> Floats:
    """Give the fitted values (row, response) of a sparse design and its coefficients.

    `indices` holds the design's column indices and `data` its values, both as (row, entry).
    """
    out = np.zeros((len(indices), coefficients.shape[1]))
    for k in range(len(indices)):
        for i in range(indices.shape[1]):
            for j in range(coefficients.shape[1]):
                out[k, j] += data[k, i] * coefficients[indices[k, i], j]
    return out
