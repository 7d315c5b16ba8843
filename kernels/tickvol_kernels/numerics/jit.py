"""How every kernel is compiled and cached.

numba's own cache misses edits to a callee in another file and fails on a read-only install. Here a
module's cache folder is named after the text of every kernel module that it imports, and lies outside
the install.
"""

import contextlib
import functools
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

_Function = TypeVar("_Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from tickvol_kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _source(path: Path) -> tuple[str, tuple[Path, ...]]:
    """A module's text and the kernel modules that it imports at top level, by absolute name."""
    text = path.read_text(encoding="utf-8")
    candidates = []
    for module, names in _IMPORT.findall(text):
        base = _ROOT.joinpath(*module.split("."))
        candidates += [base.with_suffix(".py"), *(base / f"{name}.py" for name in re.findall(r"\w+", names))]
    return text, tuple(candidate for candidate in candidates if candidate.is_file())


@functools.cache
def _fingerprint(path: Path) -> str:
    texts, pending = {}, [path]
    while pending:
        if (module := pending.pop()) not in texts:
            texts[module], imports = _source(module)
            pending += imports
    return hashlib.sha256("".join([numba.__version__, *sorted(texts.values())]).encode()).hexdigest()[:16]


@functools.cache
def _cache_root() -> Path:
    if chosen := os.environ.get("TICKVOL_CACHE_DIR"):
        return Path(chosen)
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tickvol"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    # Cached code is executed, so a shared temporary folder with a guessable name will not do.
    with contextlib.suppress(OSError):
        return Path(tempfile.mkdtemp(prefix="tickvol-kernels-"))
    return Path(os.devnull)


class _Locator(caching._CacheLocator):
    def __init__(self, py_func: Callable[..., Any], py_file: str) -> None:
        self._py_file = py_file
        self._line = py_func.__code__.co_firstlineno
        self._stamp = _fingerprint(Path(py_file))

    @classmethod
    def from_function(cls, py_func: Callable[..., Any], py_file: str) -> "_Locator":
        return cls(py_func, py_file)

    def get_cache_path(self) -> str:
        return str(_cache_root() / f"{Path(self._py_file).stem}-{self._stamp}")

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Cache(caching.FunctionCache):
    """A cache that cannot be read or written costs time, never correctness."""

    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def _compile(function: _Function, **options: Any) -> _Function:
    dispatcher = numba.njit(function, error_model="numpy", nogil=True, **options)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _Cache(function)
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile with IEEE arithmetic."""
    return _compile(function, fastmath=False)


def lean_kernel(function: _Function) -> _Function:
    """Compile without reference counts, which cost more than a tick's own work. It cannot allocate."""
    return _compile(function, fastmath=False, _nrt=False, no_cfunc_wrapper=True)


def fast_inline(function: _Function) -> _Function:
    """Compile a helper that must melt into its caller's SIMD loop. It loses its checks for NaN."""
    return _compile(function, fastmath=True, forceinline=True)
