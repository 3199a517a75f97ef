"""A save replaces only what it may, and a signal leaves nothing behind."""

import os
import signal
import stat
import subprocess
import sys

import jax
import pytest

from jax_dbn.cli import settings
from jax_dbn.results.writing import write_atomically

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these modes and signals are POSIX's")


def python(script, folder, *arguments):
    # The tests may have been started in the background, where these signals are ignored.
    usual_signals = (
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
    )
    call = [sys.executable, "-c", usual_signals + script, *arguments]
    return subprocess.run(call, cwd=folder, capture_output=True, text=True)


def test_a_read_only_file_is_kept_and_no_other_is_written(tmp_path):
    kept = tmp_path / "kept.csv"
    kept.write_text("old")
    kept.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*kept\.csv"):
        write_atomically({tmp_path / "other.csv": b"new", kept: b"new"})
    assert os.listdir(tmp_path) == ["kept.csv"]
    assert kept.read_text() == "old"


@pytest.mark.parametrize("name", ["pipe.csv", "link.csv"])
def test_a_pipe_is_refused_before_the_work(command, name):
    os.mkfifo("pipe.csv")
    os.symlink("pipe.csv", "link.csv")
    assert f"{name}: It is a pipe" in command("solve", "u'' = ", "--output", name).message
    assert stat.S_ISFIFO(os.stat(name).st_mode)


def test_a_link_stays_a_link(tmp_path):
    link = tmp_path / "link"
    link.symlink_to("file")
    for data in b"first", b"second":
        write_atomically({link: data})
        assert link.is_symlink()
        assert (tmp_path / "file").read_bytes() == data


def test_a_long_name_in_any_script(tmp_path):
    path = tmp_path / ("温" * 80)
    write_atomically({path: b"new"})
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
def test_a_signal_during_a_save_leaves_the_old_file_alone(tmp_path, name):
    script = (
        "import os, signal\n"
        "from jax_dbn.results.writing import write_atomically\n"
        f"os.fsync = lambda file: signal.raise_signal(signal.{name})\n"
        "write_atomically({'u.csv': b'new'})"
    )
    (tmp_path / "u.csv").write_text("old")
    assert python(script, tmp_path).returncode == -getattr(signal, name)
    assert os.listdir(tmp_path) == ["u.csv"]
    assert (tmp_path / "u.csv").read_text() == "old"


def test_a_save_leaves_the_handlers_as_they_were(tmp_path):
    before = [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)]
    write_atomically({tmp_path / "u.csv": b"new"})
    assert [signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)] == before


@pytest.mark.parametrize(
    ("module", "status", "message"),
    [("argparse", -signal.SIGINT, ""), ("jax", 130, "jax-dbn: interrupted\n")],
)
def test_ctrl_c_in_an_import_raises_nothing(tmp_path, module, status, message):
    script = (
        "import signal, sys\n"
        "def interrupt(event, arguments):\n"
        f"    if event == 'import' and arguments[0] == {module!r}:\n"
        "        try:\n"
        "            signal.raise_signal(signal.SIGINT)\n"
        "        except KeyboardInterrupt:\n"
        "            raise ImportError('as from a compiled module')\n"
        "sys.addaudithook(interrupt)\n"
        "from jax_dbn.__main__ import run\n"
        "run()"
    )
    done = python(script, tmp_path, "solve", "--f", "1")
    assert (done.returncode, done.stderr) == (status, message)


def test_ctrl_c_while_a_command_writes(tmp_path):
    script = (
        "import os, signal\n"
        "from jax_dbn import cli, __main__\n"
        "from jax_dbn.results.writing import write_atomically\n"
        "os.fsync = lambda file: signal.raise_signal(signal.SIGINT)\n"
        "cli.main = lambda: write_atomically({'u.csv': b'new'})\n"
        "__main__.run()"
    )
    assert python(script, tmp_path).returncode == 130
    assert os.listdir(tmp_path) == []


def test_the_cache_is_private_under_any_umask(tmp_path, monkeypatch):
    class Config:
        """JAX's defaults, which the test must not change."""

        values = jax.config.values | {
            "jax_compilation_cache_dir": None,
            "jax_enable_compilation_cache": True,
        }

        def update(self, name, value):
            pass

    monkeypatch.setattr(settings.jax, "config", Config())
    monkeypatch.setattr(settings.compiling, "store", None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" / "cache"))
    ours = tmp_path / "home" / "cache" / "jax-dbn"
    umask = os.umask(0o002)
    try:
        settings.configure("solve")
    finally:
        os.umask(umask)
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (ours, *ours.parents[:2])]
    assert modes == [0o700] * 3

    ours.chmod(0o775)
    settings.configure("solve")
    assert stat.S_IMODE(ours.stat().st_mode) == 0o700
