"""The one way in which kernels are compiled.

A kernel allocates nothing and returns no array: its caller passes what it needs. Numba can then leave out reference
counting, which halves the time to compile. Assigning one array to a slice of another costs seconds too, so loop.

Kernels use no infinity and no NaN, which are undefined under `fastmath`.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from tomodsm.progress import say

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_IMPORT = re.compile(r"^ *from (tomodsm[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache on disk wherever that is possible."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(**_OPTIONS)(function))
    if numba.extending.is_jitted(compiled):
        # Numba stamps a cache with the kernel's own file alone, though other files' code is compiled into it.
        index = compiled._cache._cache_file
        index._source_stamp = digest = _source_digest(function.__module__)
        # It also unpickles a stale index before it reads the stamp, which fails if a class has been renamed since.
        index._version = f"{numba.__version__} {digest}"
    return cast(Function, compiled)


@functools.cache
def _source_digest(module: str) -> str:
    """Return a digest of all our source that a module can use: its own, and what it imports, however indirectly."""
    reached, waiting = set[str](), {module}
    while waiting:
        reached.add(name := waiting.pop())
        waiting |= _imports_of(name) - reached
    return hashlib.sha256("".join(map(_source_of, sorted(reached))).encode()).hexdigest()


@functools.cache
def _imports_of(module: str) -> set[str]:
    """Return the names that may be modules: `from a import b` may take b from a, or be the module a.b."""
    names = set[str]()
    for package, imported in _IMPORT.findall(_source_of(module)):
        names |= {package, *(f"{package}.{name}" for name in re.findall(r"\b[a-z_]\w*", imported))}
    return names


@functools.cache
def _source_of(module: str) -> str:
    stem = Path(__file__).parents[2].joinpath(*module.split("."))
    paths = stem.with_suffix(".py"), stem / "__init__.py"
    return "".join(path.read_text("utf-8") for path in paths if path.is_file())


def subroutine(function: Function) -> Function:
    """Compile a part of a kernel, which Python cannot call."""
    return cast(Function, numba.extending.register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """The same, for a part of an innermost loop, which must not cost a call."""
    return cast(Function, numba.extending.register_jitable(**_OPTIONS, forceinline=True)(function))


class _Announcer(event.Listener):
    """Says once why a first run is slow. Numba calls it only for what is not in its cache."""

    is_silent = False

    def on_start(self, happening: Any) -> None:
        if not self.is_silent and happening.data["dispatcher"].py_func.__module__.startswith("tomodsm."):
            self.is_silent = True
            say("tomodsm is compiling for this processor: some seconds, only once")

    def on_end(self, happening: Any) -> None:
        pass


announcer = _Announcer()
event.register("numba:compile", announcer)
