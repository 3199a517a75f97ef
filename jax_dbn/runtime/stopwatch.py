"""A clock for work that calls JAX. It stands still while JAX traces, lowers or compiles."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax

_COMPILING = "/jax/core/compile/"


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call that has been compiled already, and the seconds until it is ready."""
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


class Stopwatch:
    """It runs inside its `with` block, except while `paused`."""

    def __enter__(self) -> Self:
        self._thread = threading.get_ident()
        self._compiles: list[tuple[float, float]] = []
        self._compile_seconds = 0.0
        self._paused_at: float | None = None
        self._zero = time.perf_counter()
        self._last = 0.0
        jax.monitoring.register_event_time_span_listener(self._listen)
        return self

    def __exit__(self, *_: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._listen)

    def _listen(self, event: str, start_time: float, end_time: float, **_: Any) -> None:
        is_ours = threading.get_ident() == self._thread and self._paused_at is None
        if not (is_ours and event.startswith(_COMPILING)):
            return
        # Tracing one function traces those inside it, which have been reported already.
        while self._compiles and self._compiles[-1][0] >= start_time:
            began, ended = self._compiles.pop()
            self._compile_seconds -= ended - began
        self._compiles.append((start_time, end_time))
        self._compile_seconds += end_time - start_time

    @property
    def compile_seconds(self) -> float:
        return max(self._compile_seconds, 0.0)

    @property
    def seconds(self) -> float:
        """The time so far. It never falls."""
        now = time.perf_counter() if self._paused_at is None else self._paused_at
        self._last = max(self._last, now - self._zero - self._compile_seconds)
        return self._last

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._paused_at = time.perf_counter()
        try:
            yield
        finally:
            self._zero += time.perf_counter() - self._paused_at
            self._paused_at = None
