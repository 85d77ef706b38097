import pytest

from supersplit.formats.disk import isolated


@pytest.fixture(scope="module", autouse=True)
def one_parser_process():
    with isolated.shared_child():
        yield
