"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler import CompileResult

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Reassociation lets sums vectorise. The other fast-math flags would break infinite penalties.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _OutsideThePackage(CompileResultCacheImpl):
    """Tries the package's folder last, since files there outlive an uninstall and still import."""

    _locator_classes = sorted(
        CompileResultCacheImpl._locator_classes, key=lambda locator: "InTree" in locator.__name__
    )


class _OptionalCache(FunctionCache):
    """numba's disk cache, except that trouble with its files costs only a compilation.

    A damaged file is a damaged pickle, which can raise nearly any exception.
    """

    _impl_class = _OutsideThePackage

    def load_overload(self, sig: object, target_context: object) -> CompileResult | None:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            self._forget()  # or a damaged index would block the save that follows
            return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now point at code from an older release.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def kernel(function: Kernel) -> Kernel:
    """Compile an entry point, and cache it on disk where that works."""
    compiled = numba.njit(**_OPTIONS)(function)
    # This is what cache=True does with numba's own class. It fails if nowhere is writable.
    with suppress(RuntimeError, OSError):
        compiled._cache = _OptionalCache(function)
    return cast(Kernel, compiled)


def inner(function: Kernel) -> Kernel:
    """Compile a function that only kernels call, without the cost of a Python wrapper."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Kernel, numba.njit(**options)(function))
