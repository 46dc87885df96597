"""Loops that numba compiles when they are first called."""

import contextlib
import functools
import gc
import hashlib
import operator
import pickle
import sys
import threading
import types
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# The functions that wait to hear of a compilation. Any thread may compile, so this is no context variable.
_compile_reports: list[Callable[[], None]] = []
_numba_import_lock = threading.Lock()


def _numba_dispatcher(function: Callable[..., Any]) -> Any:
    """numba's object for a function, which compiles it or loads it from the cache when it is called."""
    with _numba_import_lock:
        numba = _import_numba()
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError, OSError):  # No folder for the cache can be written.
        dispatcher.enable_caching()
        vars(dispatcher)["_cache"] = _SafeCache(vars(dispatcher)["_cache"], function)
    return dispatcher


def _frozen_values(function: Any, seen: set[Any]) -> Iterator[bytes]:
    """All that numba takes as constant in a function: the globals that it reads, and the loops that it calls."""
    codes, names = [function.__code__], set()
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        names.update(code.co_names)
        yield code.co_code + repr([each for each in code.co_consts if each not in codes]).encode()
    values = [function.__globals__.get(name) for name in sorted(names)]
    for value in values:
        called = vars(value).get("_function") if isinstance(value, _Compiled) else getattr(value, "py_func", None)
        if isinstance(value, types.ModuleType) and value not in seen:
            seen.add(value)
            values += [vars(value).get(name) for name in sorted(names)]
        elif isinstance(called, types.FunctionType) and called not in seen:
            seen.add(called)
            yield from _frozen_values(called, seen)
        elif isinstance(value, Number | str | tuple | np.ndarray | np.generic):
            yield pickle.dumps(value)


class _SafeCache:
    """Stands in for numba's cache of one function, which fails on a damaged file and overlooks a changed global."""

    def __init__(self, cache: Any, function: Callable[..., Any]) -> None:
        self._cache, plain_key = cache, cache._index_key  # noqa: SLF001

        def key(signature: Any, codegen: Any) -> tuple[Any, ...]:
            return *plain_key(signature, codegen), hashlib.sha256(b"".join(_frozen_values(function, set()))).digest()

        cache._index_key = key  # noqa: SLF001

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # A damaged pickle can raise anything.
            with contextlib.suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):  # The loop is compiled already, and only a later run loses time.
            self._cache.save_overload(*arguments)


@functools.cache
def _import_numba() -> Any:
    """Import numba as cheaply as can be, since that is a large part of a small run."""
    with _collector_paused():
        import numba

        _skip_blas_probe()
    _listen_for_compiling()
    return numba


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Collect no garbage within a block. An import makes many objects, which would be searched again and again."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def _skip_blas_probe() -> None:
    """Keep numba from importing `scipy.linalg` only to learn that SciPy is installed, which this package requires.

    That import would be a tenth of a small run. numba asks once, as its module `arraymath` loads, and asks again when
    it compiles a function that does use BLAS. If a later numba is laid out otherwise, only the time is lost.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from numba.np import linalg

        probe = linalg.ensure_blas
        linalg.ensure_blas = lambda: None
        try:
            import numba.np.arraymath  # noqa: F401
        finally:
            linalg.ensure_blas = probe


class _Compiled:
    """Stands for a compiled function, and imports numba only when it is first used."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    @functools.cached_property
    def _dispatcher(self) -> Any:
        return _numba_dispatcher(self._function)

    # A call goes straight to numba. A method in between would take as long as a short loop does.
    __call__: Any = property(operator.attrgetter("_dispatcher"))

    def __getattr__(self, name: str) -> Any:
        """Another compiled function asks for `_numba_type_`, and can then call this one directly."""
        if name.startswith("_") and name != "_numba_type_":
            raise AttributeError(name)
        return getattr(self._dispatcher, name)

    def __reduce__(self) -> Any:
        """One that can be imported is stored by its name. numba would store its bytecode."""
        module, name = sys.modules.get(self._function.__module__), self._function.__qualname__
        is_imported = getattr(module, "__spec__", None) and self._function.__module__ != "__main__"
        return name if is_imported and getattr(module, name, None) is self else self._dispatcher.__reduce__()


@contextlib.contextmanager
def on_compiling(report: Callable[[], None]) -> Iterator[None]:
    """Call `report` once, if numba has to compile a loop within the block and cannot load it from its cache."""
    _compile_reports.append(report)
    try:
        yield
    finally:
        _compile_reports.clear()


def _listen_for_compiling() -> None:
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            with contextlib.suppress(IndexError):
                report = _compile_reports.pop()
                report()

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a loop with numba when it is first called, without the GIL, and keep the machine code for later runs.

    A read-only install caches in the user's cache folder. Where that cannot be written either, each process compiles.
    So does one that finds the cache damaged.

    The globals that the function reads are frozen at its first call: to change one later in that process has no effect.
    A later process that gives one another value compiles afresh. Pass what may change as an argument.

    Args:
        function: A function of arrays and numbers that numba can compile. It may call other compiled functions.

    Returns:
        A function that is called as the given one is. A division by 0 in it gives infinity or NaN, as in NumPy.

    Examples:
        >>> @compiled
        ... def count_above(values, threshold):
        ...     count = 0
        ...     for value in values:
        ...         count += value > threshold
        ...     return count
        >>> count_above((0.2, 1.5, 3.0), 1.0)
        2
    """
    return _Compiled(function)
