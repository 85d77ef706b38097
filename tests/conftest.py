from pathlib import Path

import pytest

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"


@pytest.fixture(scope="session")
def cases():
    """The folder of real cases beside the checkout. Tests that ask for it skip without it."""
    if not CASES.is_dir():
        pytest.skip("the real cases are not beside this checkout")
    return CASES
