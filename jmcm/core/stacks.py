"""Designs stacked with their columns first, so that each is one contiguous array."""

import math

import numpy as np

from jmcm.typing import Array


def as_rows(stack: Array) -> Array:
    """View a stack of any shape, even an empty one, as one row for each member."""
    if stack.size:
        return stack.reshape(len(stack), -1)
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def combine(params: Array, stack: Array, offset: Array | None = None) -> Array:
    """Form the linear predictor of a design whose columns come first."""
    linear = params.dot(as_rows(stack)).reshape(stack.shape[1:])
    return linear if offset is None else linear + offset


def contract(stack: Array, values: Array) -> Array:
    """Take the inner product of each column of a design with some values."""
    return as_rows(stack).dot(values.ravel())


def gram(stack: Array) -> Array:
    """Take the inner products of a design's columns with each other."""
    rows = as_rows(stack)
    return rows.dot(rows.T)


def row_products(left: Array, right: Array) -> Array:
    """Return the row-wise Kronecker product of two matrices."""
    products = left[:, :, None] * right[:, None, :]
    return products.reshape(len(left), left.shape[1] * right.shape[1])


def outer(left: Array, right: Array) -> Array:
    """Sum the outer products of the S columns of two (P, m, S) arrays."""
    if left.shape[2] == 1:
        return np.einsum("pj,pk->pjk", left[:, :, 0], right[:, :, 0])
    return left @ right.mT


def inner(left: Array, right: Array) -> Array:
    """Sum the products of the S columns of two (P, m, S) arrays, row by row."""
    if left.shape[2] == 1:
        return (left * right)[:, :, 0]
    return np.vecdot(left, right)


def multiply(matrices: Array, stack: Array) -> Array:
    """Multiply each (P, m, S) member of a stack by (P, m, m) matrices."""
    if stack.shape[3] > 1:
        return matrices @ stack
    # One product of matrices for each pattern is quicker than many of vectors.
    products = np.empty((len(stack), *matrices.shape[:2]))
    np.matmul(stack[..., 0].swapaxes(0, 1), matrices.mT, out=products.swapaxes(0, 1))
    return products[..., None]


def side_by_side(stack: Array) -> Array:
    """Reshape a (c, P, m, S) stack to (P, m, cS), with its members as further columns."""
    count, n_patterns, size, width = stack.shape
    return stack.transpose(1, 2, 0, 3).reshape(n_patterns, size, count * width)


def one_by_one(values: Array, shape: tuple[int, ...]) -> Array:
    """Undo `side_by_side` on (..., P, m, cS) values, given the stack's shape."""
    split = values.reshape(*values.shape[:-1], shape[0], shape[3])
    return np.moveaxis(split, -2, -4)
