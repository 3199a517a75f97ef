"""A first look at a text, before it is parsed: its variable, whether it has time, and its notation.

The variable is named by a derivative, as in dT/dz, c_rr or x''(t), or by an initial condition. It
is never taken from a name that is merely undefined, which is more often a forgotten parameter.
"""

import collections
import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from .notation import (
    TIME_NAME,
    Notation,
    closing_bracket,
    follows_a_bracket,
    leibniz_derivatives,
    subscripted_words,
)
from .operations import FUNCTIONS
from .reading import CONSTANTS, INFINITY
from .spelling import NAME, PRIMES, Fault, normal
from .splitting import Statement

USUAL_VARIABLE = "x"
BUILT_IN = frozenset({*FUNCTIONS, *CONSTANTS, *INFINITY, "integral"})
_PRIMES = re.compile(f"[{''.join(PRIMES)}]*")
_HEAD = re.compile(rf"\s*({NAME})\s*")


class _Mention(NamedTuple):
    """A name where it stands in a text, with its primes and what it is called on."""

    word: str
    primes: int
    arguments: tuple[str, ...]
    follows_a_bracket: bool = False


def _arguments(text: str, start: int) -> tuple[str, ...]:
    """Those in the brackets that open there, if any do."""
    inner = text[start + 1 : (closing_bracket(text, start) or start + 1) - 1]
    while (flatter := re.sub(r"[(\[][^()\[\]]*[)\]]", "#", inner)) != inner:
        inner = flatter
    return tuple(normal(argument.strip()) for argument in inner.split(",")) if inner else ()


def _mentions(text: str) -> Iterator[_Mention]:
    for match, word in subscripted_words(text):
        primes = _PRIMES.match(text, match.end())
        assert primes is not None
        order = sum(PRIMES[mark] for mark in primes.group())
        yield _Mention(word, order, _arguments(text, primes.end()), follows_a_bracket(match))


class _Survey:
    """What the names of a text show.

    Attributes:
        kept: The names that are given, or written with a prime.
        heads: Those that stand alone on the left of a statement.
        named: The variables that Leibniz's notation names.
    """

    def __init__(self, statements: list[Statement], given: set[str]):
        self.given = given
        self.mentions = [v for statement in statements for v in _mentions(statement.text)]
        self.has_primes = any(mark in v.text for v in statements for mark in PRIMES)
        self.kept = given | {mention.word for mention in self.mentions if mention.primes}
        heads = (_HEAD.fullmatch(v.sides[0][1]) for v in statements if len(v.sides) == 2)
        self.heads = {normal(head[1]) for head in heads if head}
        self.named: list[str] = []
        for statement in statements:
            # The reader will report a fault, with its place.
            with contextlib.suppress(Fault):
                self._add_leibniz(statement.text)
        self.counts = collections.Counter(mention.word for mention in self.mentions)

    def _add_leibniz(self, text: str) -> None:
        for (_, end), (start, stop), variables, words in leibniz_derivatives(text):
            if not words & (self.kept | self.heads):
                self.named += variables
                self.mentions.append(_Mention(normal(text[start:stop]), 0, _arguments(text, end)))

    def is_undefined(self, word: str) -> bool:
        is_defined = word in self.kept or word in self.heads or word in BUILT_IN
        return word.isidentifier() and not is_defined

    def recurs(self, name: str) -> bool:
        """Whether a name stands in the text twice, with or without a subscript."""
        own = (n for word, n in self.counts.items() if name in (word, word.rpartition("_")[0]))
        return sum(own) > 1

    def subscripts(self) -> Iterator[str]:
        """The letters of each subscript that could be a derivative."""
        for mention in self.mentions:
            name, underscore, letters = mention.word.rpartition("_")
            is_subject = self.counts[name] > 0 or len(self._subscripts_of(name)) > 1
            is_subject = (
                is_subject or bool(mention.arguments) if name else mention.follows_a_bracket
            )
            is_free = mention.word not in self.kept and name not in self.given
            if underscore and is_subject and is_free and len({*letters} - {TIME_NAME}) <= 1:
                yield letters

    def _subscripts_of(self, name: str) -> list[str]:
        return [word for word in self.counts if word.rpartition("_")[0] == name]

    def at_place_and_time(self) -> list[_Mention]:
        """The calls with two arguments, of what is no given function."""
        return [
            mention
            for mention in self.mentions
            if len(mention.arguments) == 2
            and mention.word not in self.given | BUILT_IN
            and (self.recurs(mention.word) or self.recurs(mention.word.rpartition("_")[0] or "#"))
        ]

    def arguments_of_highest_derivatives(self) -> list[str]:
        """The t of x''(t). Beside a bare u'', the L of u''(L) is a point."""
        highest: dict[str, int] = collections.defaultdict(int)
        for mention in self.mentions:
            highest[mention.word] = max(highest[mention.word], mention.primes)
        tops = [v for v in self.mentions if 0 < v.primes == highest[v.word]]
        bare = {mention.word for mention in tops if not mention.arguments}
        return [v.arguments[0] for v in tops if v.word not in bare | self.given]


def _variable(survey: _Survey, has_time: bool) -> str:
    """The one that the plainest evidence names."""
    by_subscripts: list[str] = []
    # Beside primes, T_a is far more often a forgotten parameter than a derivative.
    if not survey.has_primes:
        longest_first = sorted(survey.subscripts(), key=lambda v: -len(v.replace(TIME_NAME, "")))
        letters = "".join(longest_first)
        by_subscripts = sorted(letters, key=lambda v: not survey.counts[v] and v != USUAL_VARIABLE)
    by_arguments = survey.arguments_of_highest_derivatives()
    if has_time:
        calls = survey.at_place_and_time()
        by_arguments = [v.arguments[0] for v in calls if v.arguments[1] != TIME_NAME]
    by_arguments.sort(key=lambda name: name != USUAL_VARIABLE)
    candidates = [
        v for v in (*survey.named, *by_subscripts, *by_arguments) if survey.is_undefined(v)
    ]
    if has_time:
        candidates = [name for name in candidates if name != TIME_NAME]
    return candidates[0] if candidates else USUAL_VARIABLE


def _has_time(survey: _Survey, variable: str) -> bool:
    if survey.at_place_and_time():
        return True
    # With all its conditions forgotten, a text still has derivatives in two variables.
    letters = set() if survey.has_primes else {*"".join(survey.subscripts())}
    variables = {name for name in letters | {*survey.named} if survey.is_undefined(name)}
    return TIME_NAME in variables and (variable or USUAL_VARIABLE) in variables - {TIME_NAME}


def notation_of(statements: list[Statement], given: set[str], variable: str) -> Notation:
    """`given` has the parameters and unknowns. If its `variable` is empty, the text names it."""
    survey = _Survey(statements, given)
    has_time = _has_time(survey, variable)
    variable = variable or _variable(survey, has_time)
    notation = Notation(variable, has_time, frozenset(survey.kept), frozenset())

    # A name takes subscripts if it is also written in another way. A lone D_x is just a name.
    spellings: dict[str, set[str]] = collections.defaultdict(set)
    is_used = set()
    for mention in survey.mentions:
        name, marks = notation.without_subscripts(mention.word)
        spellings[name] |= {marks, "called"} if mention.arguments else {marks}
        if mention.word not in survey.heads:
            is_used.add(name)
    subjects = {name for name, ways in spellings.items() if len(ways) > 1}
    subjects -= given | BUILT_IN | {variable, TIME_NAME if has_time else ""}

    # On the left alone, u_t is a derivative if u is an unknown function, and else a new name.
    # A name that nothing uses would be of no use, so that is a derivative too.
    functions = (subjects & is_used) - survey.heads
    new_names = {
        word
        for word in survey.heads
        if notation.without_subscripts(word)[0] not in functions and survey.counts[word] > 1
    }
    return notation._replace(kept=notation.kept | new_names, subjects=frozenset(subjects))
