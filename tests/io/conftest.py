import warnings

import pytest


@pytest.fixture(autouse=True)
def _no_false_alarms():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
