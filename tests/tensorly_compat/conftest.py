import numpy as np
import pytest


@pytest.fixture
def truth():
    """Non-negative factors of rank 3."""
    rng = np.random.default_rng(0)
    return [rng.random((rows, 3)) ** 2 for rows in (9, 8, 7)]


@pytest.fixture
def x(truth):
    """Their tensor, with a little noise."""
    noise = np.random.default_rng(1).standard_normal((9, 8, 7))
    return np.einsum("ir,jr,kr->ijk", *truth) + 0.01 * noise
