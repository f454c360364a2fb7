import pytest

from torch_mbpp.io.tables import read_table


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Read a table whose rows are given as text, with ``|`` between them."""
    return lambda text, **options: read_table(write(text.replace("|", "\n") + "\n"), **options)
