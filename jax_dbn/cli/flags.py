"""The flags of every command. Nothing here may import JAX."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".rdb", ".lvm", ".xlsx", ".xls")
_FIT_LISTS = ("covariates", "shape", "slopes", "through", "bounds", "breakpoints")
# Marks a value such as -x^2, which argparse would take for a flag. No argument can hold it.
_VALUE_MARK = "\0"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        message = message.replace(_VALUE_MARK, "")
        self.exit(2, f"jax-dbn: error: {message}. See {self.prog} --help.\n")


def _text(value: str) -> str:
    return value.removeprefix(_VALUE_MARK)


def _whole(value: str) -> int:
    try:
        return int(_text(value))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{_text(value)!r} is not a whole number") from None


def _new_file(suffixes: Sequence[str]) -> Callable[[str], Path]:
    def check(value: str) -> Path:
        path = Path(_text(value))
        if path.suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(
                f"the name {path.name!r} must end in one of {', '.join(suffixes)}"
            )
        if not path.parent.is_dir():
            raise argparse.ArgumentTypeError(f"the folder {path.parent} does not exist")
        if path.is_dir():
            raise argparse.ArgumentTypeError(f"{path} is a folder")
        return path

    return check


def _add_outputs(parser: argparse.ArgumentParser, *suffixes: str, animates: bool = False) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--plot",
        type=_new_file((*_PICTURES, ".gif") if animates else _PICTURES),
        metavar="FILE",
        help="draw the result: .png, .svg or .pdf" + ", or animate it: .gif" * animates,
    )
    add(
        "--output",
        type=_new_file(suffixes),
        metavar="FILE",
        help=f"write the result: {', '.join(suffixes)}",
    )
    add("--json", action="store_true", help="print one JSON object in place of the summary")


def _add_mesh(parser: argparse.ArgumentParser, tol: str) -> None:
    add = parser.add_argument
    _add_domain(parser)
    add("--segments", type=_whole, metavar="N", help="the number of pieces")
    add("--degree", type=_whole, metavar="P", help="their degree (default with --segments: 1)")
    add("--tol", metavar="T", help=tol)


def _add_statements(parser: argparse.ArgumentParser, has_unknowns: bool = True) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="*",
        metavar="STATEMENTS",
        help="equations and conditions, or a PROBLEM.toml",
    )
    # Where there can be none the flag is still read, so that its refusal can say why.
    on_unknowns = "an unknown constant (default guess: 0)" if has_unknowns else argparse.SUPPRESS
    for flag, form, text in (
        ("--set", "NAME=VALUE", "set a parameter"),
        ("--unknown", "NAME[=GUESS]", on_unknowns),
        ("--guess", "NAME=FORMULA", "a guess for an unknown function"),
    ):
        add(flag, action="append", default=[], metavar=form, help=text)
    add("--variable", metavar="NAME", help="the independent variable, if the text does not name it")
    add(
        "--report", action="append", metavar="FORMULA", help="a number to print, or a curve to draw"
    )


def _add_domain(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--domain",
        nargs=2,
        metavar=("LO", "HI"),
        help="the interval (default: 0 1, unless conditions give it)",
    )
    add("--interfaces", nargs="+", metavar="X", help="points where the data jump or have a kink")


def _add_eigenvalues(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.description = "Find the least eigenvalues of linear equations, and their modes."
    parser.epilog = (
        "example:\n  jax-dbn eigenvalues \"-u'' + x^2*u = E*u; u(-inf) = 0; u(inf) = 0\" "
        "--unknown E --count 4"
    )
    _add_statements(parser)
    _add_domain(parser)
    add("--count", type=_whole, metavar="N", help="how many (default: 6)")
    add("--near", metavar="VALUE", help="find those nearest to this real or complex value")
    add("--tol", metavar="T", help="the largest relative error (default: 1e-8)")
    _add_outputs(parser, ".csv", ".json")


def _add_follow(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.description = "Follow a branch of solutions in a parameter, round its folds."
    parser.epilog = (
        "example:\n  jax-dbn follow \"u'' + lam*exp(u) = 0; u(0) = 0; u(1) = 0\" "
        '--vary lam 0.5 4 --report "u(0.5)" --plot bratu.png'
    )
    _add_statements(parser)
    _add_domain(parser)
    add("--vary", nargs=3, metavar=("NAME", "START", "STOP"), help="the parameter and its range")
    add("--within", nargs=2, metavar=("LOW", "HIGH"), help="a wider range, to turn back past START")
    add("--tol", metavar="T", help="the largest relative error (default: 1e-6)")
    _add_outputs(parser, ".csv", ".json")


def _add_evolve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.description = (
        "March time-dependent equations, or a problem file. Flags override the file."
    )
    parser.epilog = (
        'example:\n  jax-dbn evolve "u_t = D*u_xx; u(x, 0) = 0; u(0, t) = 1; u_x(1, t) = 0" '
        '--set D=0.1 --until 5 --report "u(1, t)" --plot u.gif'
    )
    _add_statements(parser, has_unknowns=False)
    _add_domain(parser)
    add("--until", metavar="T", help="the time to march to")
    add("--stop", metavar="CONDITION", help='end when it first holds, as in "u(1, t) = 0.5"')
    add(
        "--times",
        nargs="+",
        metavar="T",
        help="when to list and draw the results (default: evenly)",
    )
    add("--tol", metavar="T", help="the largest relative error (default: 1e-4)")
    _add_outputs(parser, ".csv", ".json", ".npz", animates=True)


def _sort_inputs(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> None:
    """An argument with = in it holds statements, unless it names a file."""
    flags.statements = [text for text in flags.inputs if "=" in text and not os.path.isfile(text)]
    flags.file, *others = [text for text in flags.inputs if text not in flags.statements] or [None]
    if others or (flags.statements and flags.file and not os.path.exists(flags.file)):
        stray = others[0] if others and os.path.exists(flags.file) else flags.file
        parser.error(f"{stray!r} has no = and is no problem file. Put each equation in quotes")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Solve equations as they are written, or a problem file. Flags override the file."
    )
    parser.epilog = (
        "examples:\n"
        '  jax-dbn solve "u\'\' + exp(u) = 0" "u(0) = 0; u(1) = 0" --report "u\'(0)" --plot u.png\n'
        '  jax-dbn solve --a 1e-4 --r 1 --f "exp(-x^2)" --segments 32 --plot u.png'
    )
    _add_statements(parser)
    _add_mesh(parser, "the largest error, relative to max |u| (default without --segments: 1e-6)")
    parser.add_argument(
        "--sweep",
        nargs="+",
        metavar=("NAME", "VALUE"),
        help="give a row of reports for each value of a parameter",
    )
    group = parser.add_argument_group("or, by least energy, -(a u')' + r u + reaction = f")
    add = group.add_argument
    for name, default in (("a", 1), ("r", 0), ("f", 0)):
        add(f"--{name}", metavar="EXPR", help=f"a formula in x (default: {default})")
    add("--reaction", metavar="EXPR", help="a formula in x and u")
    for end in ("left", "right"):
        add(f"--{end}", metavar="V", help='a value, "Neumann(g)" or "Robin(k, g)" (default: 0)')
    _add_outputs(parser, ".csv", ".json", ".npz")


def _add_approximate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.description = (
        "Make a look-up table: least squares with --segments (default: 16), the fewest "
        "pieces with --tol."
    )
    parser.epilog = (
        'example:\n  jax-dbn approximate "tanh(x)" --domain -4 4 --tol 1e-3 --output table.c'
    )
    add("target", metavar="EXPR", help="a formula in x")
    add("--weight", metavar="EXPR", help="weighs the squared error (default: 1)")
    for end in ("left", "right"):
        add(f"--{end}", metavar="V", help=f"pin the {end} end to this value")
    _add_mesh(parser, "the largest error, relative to max |EXPR|")
    add(
        "--minimax",
        action="store_true",
        help="with --segments, make the largest error least, in place of the squared error",
    )
    add(
        "--c-type",
        choices=("double", "float"),
        default="double",
        help="the type in a .c or .h table",
    )
    _add_outputs(parser, ".csv", ".json", ".c", ".h")


def _separator(value: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(value, _text(value))
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError(f"{separator!r} is not one character, 'tab' or 'space'")
    return separator


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.description = (
        "Fit straight pieces to the columns of a table. A COLUMN is a name, or a number from 1."
    )
    parser.epilog = (
        "example:\n  jax-dbn fit readings.csv --x time --y load --segments 3 --plot fit.png"
    )
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="CSV, TSV, spaced text or xlsx (default: standard input)",
    )
    add("--x", metavar="COLUMN", help="numbers or dates, or the parts of a date: year,month")
    add("--y", metavar="COLUMN", help="the values to fit")
    add("--weights", metavar="COLUMN", help="they multiply the squared residuals")
    add("--segments", type=_whole, metavar="N", help="the number of pieces (default: chosen)")
    add("--degree", type=_whole, default=1, metavar="P", help="their degree (default: 1)")
    add(
        "--max-segments",
        type=_whole,
        default=16,
        metavar="N",
        help="the most to choose (default: 16)",
    )
    add = parser.add_argument_group("the model").add_argument
    add("--noise", choices=("correlated", "outliers"), help="AR(1) noise, or a robust loss")
    add("--log", action="store_true", help="straight pieces in log y, with changes in per cent")
    add("--jumps", action="store_true", help="the pieces need not meet; flat with --degree 0")
    for flag, form, text in (
        ("--covariates", "COLUMN", "further linear terms: numbers, or words that name groups"),
        ("--shape", "NAME", "increasing, decreasing, convex or concave, or two of these"),
        (
            "--slopes",
            "K=VALUE",
            "fix a slope, or give it a range such as 1=0: for at least 0. K counts from 0: "
            "0 is the summary's segment 1, 1 is its segment 2, and -1 is the last",
        ),
        ("--through", "X,Y", "points that the fit must meet"),
        ("--bounds", "LO,HI", "a range for each breakpoint; an end may be empty"),
    ):
        add(flag, nargs="+", action="extend", default=[], metavar=form, help=text)
    add("--breakpoints", nargs="+", metavar="X", help="fix the breakpoints here")
    add("--min-length", metavar="L", help="the least length of a segment; in days for dates")
    add = parser.add_argument_group("for a file that is ambiguous").add_argument
    add("--separator", type=_separator, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--date-order", choices=("dmy", "mdy", "ymd"), help="the order in a date such as 01/02/2020"
    )
    add("--clock", choices=("hh:mm", "mm:ss"), help="the meaning of a time such as 01:30")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="MARK",
        help="another mark for a missing value",
    )
    add("--header", type=_whole, metavar="LINE", help="the line of the column names, or 0 for none")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1250")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or number")
    _add_outputs(parser, ".csv", ".json", ".npz")


def _file_after_list(parser: argparse.ArgumentParser, flags: argparse.Namespace) -> str:
    """A flag of `fit` that takes a list also takes a FILE that follows it. Give that back."""
    for flag in _FIT_LISTS:
        values = getattr(flags, flag) or []
        for index, value in enumerate(values):
            is_named_as_file = value == "-" or Path(value).suffix.lower() in _TABLES
            exists = os.path.exists(value) and not os.path.isdir(value)
            if index == 0 and exists and is_named_as_file:
                parser.error(f"argument --{flag}: expected a value before the file {value}")
            if index > 0 and (exists or is_named_as_file):
                return values.pop(index)
    return "-"


def parse_flags(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jax-dbn", description="Best free-knot splines for equations, functions and data."
    )
    parser.add_argument("--version", action="version", version=f"jax-dbn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_solve(commands.add_parser("solve", help="solve a boundary-value problem"))
    _add_evolve(commands.add_parser("evolve", help="solve a time-dependent problem"))
    _add_eigenvalues(commands.add_parser("eigenvalues", help="find eigenvalues and their modes"))
    _add_follow(commands.add_parser("follow", help="follow a branch round its folds"))
    _add_approximate(commands.add_parser("approximate", help="approximate a function by a table"))
    _add_fit(commands.add_parser("fit", help="fit a piecewise-linear curve to data"))
    for command in commands.choices.values():
        command.register("type", None, _text)
    marked = [_VALUE_MARK + word if re.match(r"-(?!-|h$|$)", word) else word for word in argv]
    flags, rest = parser.parse_known_args(marked)
    if hasattr(flags, "inputs"):
        # Statements may also stand after a flag.
        flags.inputs += [_text(word) for word in rest if not word.startswith("--")]
        rest = [word for word in rest if word.startswith("--")]
    for flag, least in ("sweep", 2), ("times", 1):
        if values := getattr(flags, flag, None):
            # So may they, or a file, after a list of values.
            inputs = [word for word in values[least:] if "=" in word or word.endswith(".toml")]
            flags.inputs += inputs
            setattr(flags, flag, [word for word in values if word not in inputs])
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if hasattr(flags, "inputs"):
        _sort_inputs(parser, flags)
    if flags.command == "fit" and flags.file is None:
        flags.file = _file_after_list(parser, flags)
    source = Path(getattr(flags, "file", None) or "-")
    if flags.output and flags.output.exists() and source.exists() and flags.output.samefile(source):
        parser.error(f"--output would overwrite the input, {source}")
    return flags
