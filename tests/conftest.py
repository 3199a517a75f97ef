import functools

import pytest
from helpers import run_command


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs `jax-dbn` in this process, in an empty folder, without changing JAX's settings."""
    monkeypatch.setattr("jax_dbn.cli.settings.configure", lambda command: None)
    monkeypatch.chdir(tmp_path)
    return functools.partial(run_command, capsys)
