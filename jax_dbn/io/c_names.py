"""Names that a C function must not take.

Beside a header that defines the name, it would not compile. Linked in, it would replace the
library's own function. The headers are those of ISO C, and the usual ones of POSIX and GNU.
"""

import contextlib
import ctypes
import ctypes.util
import errno
import functools
import re

# Of C, and of C++, which may include the table too.
_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await
    co_return co_yield compl concept const const_cast consteval constexpr constinit continue
    decltype default delete do double dynamic_cast else enum explicit export extern false float for
    friend goto if inline int long main mutable namespace new noexcept not not_eq nullptr operator
    or or_eq private protected public register reinterpret_cast requires restrict return short
    signed sizeof static static_assert static_cast std struct switch template this thread_local
    throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void
    volatile while xor xor_eq
"""
# What compilers define with no header at all.
_PREDEFINED = "i386 linux mips sparc sun unix WIN32 WIN64 WINNT"
# The headers' macros and types that belong to no family.
_SINGLE_NAMES = """
    ACCESSPERMS ALLPERMS BUFSIZ BYTE_ORDER CSIGNAL DECIMAL_DIG DEFFILEMODE EHWPOISON EOF FAPPEND
    FASYNC FFSYNC FILE FNDELAY FNONBLOCK I INFINITY MAXFLOAT MAX_CANON MAX_HANDLE_SZ MAX_INPUT
    MINSIGSTKSZ NAN NDEBUG NFDBITS NGREG NSIG NULL NZERO ONCE_FLAG_INIT PIPE_BUF P_tmpdir
    TEMP_FAILURE_RETRY TIMER_ABSTIME TIMESPEC_TO_TIMEVAL TIMEVAL_TO_TIMESPEC TIME_UTC
    TSS_DTOR_ITERATIONS WEOF alloca assert assert_perror at_quick_exit atexit complex crypt errno
    fd_mask fd_set fpclassify getumask imaginary isascii_l iscanonical iseqsig isfinite isgreater
    isgreaterequal isinf isless islessequal islessgreater isnan isnormal issignaling issubnormal
    isunordered iszero jmp_buf kill_dependency math_errhandling noreturn offsetof once_flag
    sched_priority setjmp sigjmp_buf sigmask signbit sigsetjmp stderr stdin stdout strdupa strndupa
    toascii_l unreachable
"""
# Each of these, with an underscore and capitals after it, starts a family of macros.
_PREFIXES = """
    ADJ AT ATOMIC BUS CLD CLOCK CLOCKS CLONE CLOSE_RANGE CPU DBL DN EXIT FALLOC FD FE FLT FP FPE
    HUGE ILL ITIMER LC LDBL LOCK MATH MOD NL POLL POSIX PTHREAD REG RENAME RWF RWH SA SCHED SEEK
    SEGV SI SIG SIGEV SPLICE SS STA STATX SYNC_FILE TRAP UTIME XATTR
"""
# The quantities whose limits are macros, as in LONG_MAX.
_LIMITED = """
    AIO_PRIO_DELTA BC_BASE BC_DIM BC_SCALE BC_STRING BITINT BOOL CHAR CHARCLASS_NAME COLL_WEIGHTS
    DELAYTIMER EXPR_NEST FILENAME FOPEN HOST_NAME IOV LINE LLONG LOGIN_NAME LONG LONG_LONG MB_CUR
    MB_LEN MQ_PRIO NAME NGROUPS PATH PTRDIFF RAND RE_DUP RTSIG SCHAR SEM_VALUE SHRT SIZE SSIZE TMP
    TTY_NAME UCHAR ULLONG ULONG ULONG_LONG USHRT WCHAR WINT WORD
"""
_SIGNALS = """
    ABRT ALRM BUS CHLD CLD CONT FPE HUP ILL INT IO IOT KILL PIPE POLL PROF PWR QUIT RTMAX RTMIN SEGV
    STKFLT STKSZ STOP SYS TERM TRAP TSTP TTIN TTOU URG USR1 USR2 VTALRM WINCH XCPU XFSZ
"""
# The members of signal.h's structures that are macros, after si_.
_SIGNAL_MEMBERS = """
    addr addr_lsb arch band call_addr fd int lower overrun pid pkey ptr status stime syscall timerid
    uid upper utime value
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


def _any_of(words: str) -> str:
    return f"({'|'.join(words.split())})"


_FAMILIES = (
    # POSIX keeps every such name for its types.
    r"\w+_t",
    r"u_?(char|short|int|long)",
    rf"{_any_of(_PREFIXES)}_[A-Z0-9_]+",
    rf"{_any_of(_LIMITED)}_(MAX|MIN|WIDTH|BIT)",
    # stdint.h and inttypes.h.
    r"U?INT(\d+|MAX|PTR|_(FAST|LEAST)\d+)?_(MAX|MIN|WIDTH|C)",
    r"(PRI|SCN)[bBdiouxX](MAX|PTR|(FAST|LEAST)?\d+)",
    # float.h, math.h, complex.h and tgmath.h.
    r"(FLT|DEC)(\d+X?)?_[A-Z0-9_]+",
    r"M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_[24]|[12]_PI|2_SQRTPI|SQRT2|SQRT1_2)([fl]|f\d+x?)?",
    r"(CMPLX|SNAN)([FL]|F\d+X?)?",
    rf"c?{_any_of(_MATHEMATICS)}([fl]|[fd]\d+x?)?",
    r"([fd]|f\d+x?)(add|sub|mul|div|fma|sqrt)(l|f\d+x?)?",
    # signal.h, and the status of a process.
    rf"SIG{_any_of(_SIGNALS)}",
    rf"si_{_any_of(_SIGNAL_MEMBERS)}",
    r"sa_(handler|sigaction)|sigev_notify_\w+",
    r"W(IF)?(CONTINUED|EXITED|SIGNALED|STOPPED)|W(EXITSTATUS|NOHANG|NOWAIT|STOPSIG|TERMSIG|UNTRACED)",
    # Files.
    r"STD(IN|OUT|ERR)_FILENO|[FRWX]_OK|L_(ctermid|cuserid|tmpnam|INCR|SET|XTND)",
    r"F_((ADD|DUPFD|GET|OFD|OWNER|SEAL|SET)\w*|(EX|RD|SH|UN|WR)LCK|[TU]?LOCK|NOTIFY|TEST)",
    r"O_[A-Z]{4,}|S_(I[A-Z]{3,}|BLKSIZE|TYPEIS[A-Z]+)|st_[acm]time",
    # Threads, arguments, byte order and timers.
    r"atomic_(u?(char|short|int|l?long)|schar|bool|init|is_lock_free|(signal|thread)_fence)",
    r"atomic_(compare_exchange|exchange|fetch|flag|load|store)(_\w+)?",
    r"memory_order\w*|(mtx|thrd|pthread)_\w+",
    r"va_(arg|copy|end|list|start)",
    r"(BIG|LITTLE|PDP)_ENDIAN|[bl]e\d+toh|hto[bl]e\d+",
    r"timer(add|clear|cmp|isset|sub)",
)
_NAMED = frozenset(f"{_KEYWORDS} {_PREDEFINED} {_SINGLE_NAMES}".split())
_IN_A_FAMILY = re.compile("|".join(_FAMILIES))


@functools.cache
def _libraries() -> list[ctypes.CDLL]:
    """This machine's C libraries."""
    libraries = []
    for path in filter(None, map(ctypes.util.find_library, ("c", "m", "ucrtbase"))):
        with contextlib.suppress(OSError):
            libraries.append(ctypes.CDLL(path))
    return libraries


def is_taken(name: str) -> bool:
    """Whether C, its headers, or this machine's C libraries define the name."""
    if name in _NAMED or _IN_A_FAMILY.fullmatch(name):
        return True
    is_an_error_number = name.isupper() and hasattr(errno, name)
    return is_an_error_number or any(hasattr(library, name) for library in _libraries())
