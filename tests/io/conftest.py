import pytest

from jax_dbn.io.tables import TableOptions, read_series


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(tmp_path / "table", TableOptions(**options))

    return read
