import warnings

import pytest


@pytest.fixture(autouse=True)
def _allow_degenerate_fits():
    """Short runs from random starts are often degenerate. `pytest.warns` still sees the warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the rank-.* fit is degenerate")
        yield
