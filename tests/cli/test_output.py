"""What the commands print and draw: the user's text stays text, and takes nothing's place."""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
import unicodedata
import warnings

import matplotlib
import numpy as np
import pytest
from helpers import slow, slow_among
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

import jax_dbn as dbn
from jax_dbn.cli.terminal import filtered_output
from jax_dbn.io.exports import c_name, to_csv
from jax_dbn.results import plotting
from jax_dbn.results.log_ticks import plain_log_ticks
from jax_dbn.runtime import progress
from jax_dbn.runtime.words import distinct

STEERING = "\x1b[31m\x07\x9b\r\u202e\u2066\x7f"
STRING = "u'' = -2; u(0) = 0; u(1) = 0"
# A noncharacter, which no font is meant to have.
IN_NO_FONT = "\U0010fffe"
# Of the fonts that come with Matplotlib, only STIX has it.
IN_ANOTHER_FONT = "\N{SCRIPT SMALL G}"


def controls_in(text):
    return {letter for letter in text if unicodedata.category(letter) in ("Cc", "Cf")} - {"\n"}


def header_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return next(csv.reader(file))


@pytest.fixture
def figures(monkeypatch):
    """Collects the figures that commands make, and saves the time of drawing them."""
    made = []
    monkeypatch.setattr(plotting, "render", lambda figure, path: made.append(figure) or b"")
    return made


class TestControlCharacters:
    def test_in_a_title_and_a_file_name(self, command, tmp_path):
        title = json.dumps(f"A{STEERING}\nB")
        (tmp_path / "p.toml").write_text(f'title = {title}\nequations = "{STRING}"')
        outcome = command("solve", "p.toml", "--output", f"{STEERING}.csv")
        assert outcome.out.startswith(r"A\x1b[31m\x07\x9b\r\u202e\u2066\x7f B: ")
        assert not controls_in(outcome.out)
        assert (tmp_path / f"{STEERING}.csv").exists()

    @pytest.mark.parametrize(
        "flags",
        [
            ["solve", f"u'' = {STEERING}1"],
            ["solve", f"--{STEERING}"],
            ["solve", f"{STEERING}.toml"],
            ["solve", STRING, "--plot", f"{STEERING}/u.png"],
            ["fit", f"{STEERING}.csv"],
        ],
    )
    def test_in_an_error(self, command, flags):
        outcome = command(*flags)
        assert r"\u202e" in outcome.err
        assert not controls_in(outcome.err)

    def test_in_a_warning_and_in_json(self, capsys):
        record = {STEERING: "温"}
        with filtered_output():
            print(json.dumps(record))
            print(warnings.formatwarning(STEERING, UserWarning, "", 0), file=sys.stderr)
        out, err = capsys.readouterr()
        assert json.loads(out) == record
        assert r"\u202e" in err
        assert not controls_in(out + err)

    def test_a_progress_bar_still_redraws_itself(self, monkeypatch):
        class Terminal(io.StringIO):
            def isatty(self):
                return True

        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
        with filtered_output(), progress.meter("Work\x1b") as show:
            show(0.5, STEERING)
        assert "\rWork\\x1b" in terminal.getvalue()
        assert controls_in(terminal.getvalue()) == {"\r"}

    @pytest.mark.parametrize("text", ["u\r+1", "u\r\n", "u\n", 'a,"b"'])
    def test_in_a_csv(self, text):
        written = to_csv(["x", text], [[1, 2], np.array([text, "plain"], object)])
        rows = list(csv.reader(io.StringIO(written, newline="")))
        assert rows == [["x", text], ["1", text], ["2", "plain"]]
        assert written.endswith(",plain\n")


class TestNamesThatCollide:
    # u = x (1 - x), whose energy is -1/6.
    FILE = """
        f = "2*k"
        segments = 2
        degree = 2
        [parameters]
        k = 1
        [integrals]
        energy = "7"
        u = "8"
        k = "9"
        "estimated error" = "10"
    """

    def test_a_number_is_one_that_no_name_has(self):
        assert distinct(["u", "u", "u (2)", "u"]) == ["u", "u (3)", "u (2)", "u (4)"]

    def test_in_a_summary_and_a_sweep(self, command, tmp_path):
        (tmp_path / "p.toml").write_text(self.FILE)
        lines = command("solve", "p.toml").out.splitlines()[1:]
        rows = dict(re.split(r"\s{2,}", line.strip()) for line in lines)
        assert (rows["energy"], rows["energy (2)"]) == ("-0.1666666667", "7")
        assert rows["u"].startswith("from 0 to 0.2")
        assert rows["u (2)"] == "8"

        found = command("solve", "p.toml", "--sweep", "k", 1, "--json", "--output", "k.csv").json
        assert found["reports"]["energy"] == pytest.approx([-1 / 6])
        assert found["reports"]["energy (2)"] == pytest.approx([7])
        numbers = np.loadtxt("k.csv", delimiter=",", skiprows=1)
        row = dict(zip(header_of("k.csv"), numbers, strict=True))
        names = "k", "k (2)", "estimated error", "estimated error (2)"
        assert [row[name] for name in names] == pytest.approx([1, 9, 0, 10], abs=1e-9)


class TestPlots:
    @pytest.mark.parametrize(
        ("equations", "flags"),
        [
            (STRING, "solve"),
            ("u' = k; u(0) = 0", "solve --domain 0 1 --sweep k 1 2"),
            ("-u'' = E*u; u(0) = 0; u(1) = 0", "eigenvalues --unknown E --count 1"),
            slow("u'' = k; u(0) = 0; u(1) = 0", "follow --vary k 1 2"),
            slow("u_t = u_xx; u(x, 0) = x; u(0, t) = 0; u(1, t) = 1", "evolve --until 1"),
        ],
    )
    def test_each_has_the_title(self, command, tmp_path, figures, equations, flags):
        (tmp_path / "p.toml").write_text(f'title = "$5 or $6"\nequations = "{equations}"')
        name, *rest = flags.split()
        assert command(name, "p.toml", *rest, "--plot", "p.png").status == 0
        (title,) = (text for text in figures[0].findobj(Text) if text.get_text() == "$5 or $6")
        assert not title.get_parse_math()

    def test_a_letter_is_drawn_from_any_font_that_has_it(self):
        figure = Figure()
        ax = figure.subplots()
        plotting.label(ax, x=f"in {IN_ANOTHER_FONT}", y="é")
        usual = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
        assert not usual.get_char_index(ord(IN_ANOTHER_FONT))
        assert ax.yaxis.label.get_fontfamily() == matplotlib.rcParams["font.family"]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Glyph")
            plotting.render(figure, "p.svg")

    def test_one_note_on_missing_letters_and_no_latex(self, command, tmp_path, monkeypatch):
        text = f'title = "{IN_NO_FONT}{IN_NO_FONT}"\nequations = "{STRING}"'
        (tmp_path / "p.toml").write_text(text, encoding="utf-8")
        monkeypatch.setenv("PATH", str(tmp_path))
        with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\undefined"}):
            outcome = command("solve", "p.toml", "--plot", "p.png")
        assert outcome.status == 0
        assert outcome.err.count("\n") == 1
        assert f"boxes for {IN_NO_FONT}, which no installed font" in outcome.err

    @pytest.mark.parametrize("backend", ["nonsense", slow("QtAgg")])
    def test_any_backend(self, backend):
        script = (
            "from jax_dbn.cli.pictures import drawing\n"
            "with drawing():\n"
            "    import matplotlib\n"
            "    print(matplotlib.get_backend())"
        )
        environment = os.environ | {"MPLBACKEND": backend}
        printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
        assert printed.strip() == b"agg"

    @pytest.mark.parametrize("low", slow_among([3e-12, 0.0042, 44, 999.9, 6e14], 0.0042, 999.9))
    def test_a_logarithmic_axis_has_enough_plain_numbers(self, low):
        ax = Figure().subplots()
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
        for ratio in 1.0001, 1.3, 2, 4.9, 5.1, 12, 40, 300, 1e4, 1e6, 1e9, 1e30:
            ax.set_ylim(low, low * ratio)
            ticks = ax.get_yticks()
            labels = [text.get_text() for text in ax.get_yticklabels()]
            assert 4 <= len(set(labels)) == len(labels) <= 10
            np.testing.assert_allclose([float(label) for label in labels], ticks, rtol=1e-12)
            assert max(map(len, labels)) <= 11

    def test_a_fit_in_logarithms_has_them(self):
        x = np.arange(20.0)
        fit = dbn.fit(x, 45 * np.exp(0.01 * x + 0.003 * np.sin(x * x)), segments=1, log=True)
        top, _ = fit.plot().axes
        labels = [text.get_text() for text in top.get_yticklabels(which="both")]
        assert {"46", "48", "50", "52", "54"} <= set(labels)


class TestCNames:
    HEADERS = """
        assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal
        stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib stdnoreturn string tgmath time
        wchar wctype
    """

    @pytest.mark.parametrize("name", ["gelu", "GELU", "SIGMOID", "ERF", "ENERGY", "M_1", "lut_2"])
    def test_a_free_name_is_kept(self, name):
        assert c_name(name) == name

    @pytest.mark.skipif(
        sys.platform != "linux" or not shutil.which("cc"), reason="it needs a C compiler on Linux"
    )
    @pytest.mark.parametrize("flags", [slow([]), ["-std=gnu2x", "-D_GNU_SOURCE"]])
    def test_every_word_of_the_headers_gives_a_function_that_compiles(self, flags):
        def compiler(source, *stage):
            call = ["cc", *flags, *stage, "-xc", "-"]
            return subprocess.run(call, input=source, capture_output=True, text=True)

        includes = "".join(f"#include <{header}.h>\n" for header in self.HEADERS.split())
        seen = compiler(includes, "-E", "-P").stdout + compiler(includes, "-E", "-dM").stdout
        words = set(re.findall(r"\b[A-Za-z]\w*", seen))
        assert {"FILE", "size_t", "M_PI", "DBL_MAX"} < words
        names = sorted(set(map(c_name, words)))
        functions = "".join(f"double {name}(double x) {{ return x; }}\n" for name in names)
        assert compiler(includes + functions, "-fsyntax-only", "-Wall").stderr == ""
