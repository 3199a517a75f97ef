"""Names that a C function must not take: linked in, it would replace the library's own."""

import contextlib
import ctypes
import ctypes.util
import re

_KEYWORDS = """
    alignas alignof asm auto bool break case char const constexpr continue default do double else
    enum extern false float for goto if inline int long main nullptr register restrict return short
    signed sizeof static struct switch true typedef typeof union unsigned void volatile while
    assert complex errno imaginary offsetof setjmp stderr stdin stdout EOF I INFINITY NAN NULL
    fpclassify isfinite isgreater isinf isless isnan isnormal isunordered signbit
"""
# Of math.h and complex.h, in ISO C up to C23, POSIX and common extensions. The table may be
# compiled for another machine, so these do not depend on this one.
_MATHEMATICS = """
    abs acos acosh acospi arg asin asinh asinpi atan atan2 atan2pi atanh atanpi cbrt ceil compoundn
    conj copysign cos cosh cospi drem erf erfc exp exp10 exp10m1 exp2 exp2m1 expm1 fabs fdim finite
    floor fma fmax fmaximum fmin fminimum fmod frexp gamma hypot ilogb imag j0 j1 jn ldexp lgamma
    llogb llrint llround log log10 log10p1 log1p log2 log2p1 logb logp1 lrint lround modf nan
    nearbyint nextafter nextdown nexttoward nextup pow pow10 pown powr proj real remainder remquo
    rint rootn round roundeven rsqrt scalb scalbln scalbn significand sin sincos sinh sinpi sqrt tan
    tanh tanpi tgamma trunc y0 y1 yn
"""
_MATHEMATICAL = re.compile(rf"c?({'|'.join(_MATHEMATICS.split())})([fl]|[fd]\d+x?)?")


def is_taken(name: str) -> bool:
    """Whether C, its mathematics, or this machine's C libraries define the name."""
    if name in _KEYWORDS.split() or _MATHEMATICAL.fullmatch(name):
        return True
    for library in filter(None, map(ctypes.util.find_library, ("c", "m", "ucrtbase"))):
        with contextlib.suppress(OSError):
            if hasattr(ctypes.CDLL(library), name):
                return True
    return False
