"""Spreading blocks of work over threads, or over whichever joblib backend is active."""

import io
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib.parallel import get_active_backend
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from confoundreg._util.typing import Ints

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_SECONDS = 0.1  # short enough for a prompt Ctrl-C, long enough to hide the overhead
_WORTH_THREADS = 0.04  # joblib takes some 15 ms to start threads and collect their results
_BAR_DELAY = 1.0  # seconds; a bar for shorter work would only flicker
_PASS_FORMAT = "{desc}: {n:.1f} [{elapsed}]"  # how many a fit will take is not known beforehand
_pass_bar: ContextVar[Any] = ContextVar("pass_bar", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread. The setting is process-wide, so concurrent fits share a count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()

    def after_fork(self) -> None:
        """Forget the parent's threads, which a child does not inherit."""
        self._lock = threading.Lock()
        self._users = 0


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.after_fork)


def _stream(job: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """Yield the results of `in_threads` in order. If interrupted, start no more of them."""
    count = 1
    if len(items) > 1:
        count = min((library.num_threads for library in _blas().lib_controllers), default=1)
    if count == 1:
        yield from map(job, items)
        return
    with _serial_blas.held(), ThreadPoolExecutor(min(count, len(items))) as pool:
        yield from pool.map(job, items)


def in_threads(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Do the pieces of one matrix operation on the threads that BLAS would have used for it.

    So limits on BLAS apply here too, and work that `Workers` has spread is not spread again.
    """
    return list(_stream(job, items))


def one_pass(
    jobs: Sequence[Callable[[Any], Result]], shared: object, portable: bool
) -> Iterator[Result]:
    """Call each job of a pass over the data with `shared`, and yield the results in order.

    They run as in `in_threads`. Under Dask, `portable` jobs go to the cluster instead.
    """
    client = getattr(get_active_backend()[0], "client", None) if portable else None
    if client is None or len(jobs) == 1:
        results = _stream(lambda job: job(shared), jobs)
    else:
        results = _on_cluster(client, jobs, shared)
    get_bar = _pass_bar.get()
    with closing(results):
        for result in results:
            if get_bar is not None:
                get_bar().update(1 / len(jobs))
            yield result


class _Parcel:
    """Hides a value from Dask, which would otherwise take a dataclass apart."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __call__(self) -> object:
        return self._value


def _submit(client: Any, value: object) -> Any:
    """Send a value to a cluster. A task, unlike scattered data, outlives a worker that is lost."""
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
        return client.submit(_Parcel(value), pure=False)


def _on_cluster(
    client: Any, jobs: Sequence[Callable[[Any], Result]], shared: object
) -> Generator[Result, None, None]:
    sent = _submit(client, shared)
    # Dask forgets a result, or a job that has not started, once its future is dropped.
    futures = deque(client.submit(job, sent, pure=False) for job in jobs)
    try:
        while futures:
            yield futures.popleft().result()
    finally:
        futures.clear()


class Workers:
    """Runs the blocks of one fit.

    Parameters
    ----------
    n_jobs : int, optional
        As in joblib. By default, the active configuration's number, or else all cores.
    progress : bool, optional
        Whether to show a bar. By default one appears on long work in a terminal or notebook.
    """

    def __init__(self, n_jobs: int | None = None, progress: bool | None = None) -> None:
        backend = get_active_backend(prefer="threads")[0]
        configured = get_active_backend()[1]
        self.in_threads = bool(getattr(backend, "supports_sharedmem", False))
        self._client = getattr(backend, "client", None)
        self._n_jobs = n_jobs or configured or -1
        self.count = max(1, backend.effective_n_jobs(self._n_jobs))
        self._progress = progress
        self._sent: dict[int, tuple[object, object]] = {}

    def split(self, items: Ints, seconds: float, least: int = 1) -> list[Ints]:
        """Cut work of about `seconds` on one core into blocks of at least `least` items."""
        wanted = min(seconds / BLOCK_SECONDS, len(items) / least)
        if not self.in_threads or seconds > _WORTH_THREADS:
            wanted = self.count * max(2, np.ceil(wanted / self.count))
        return np.array_split(items, int(np.clip(wanted, 1, len(items))))

    def map(
        self,
        jobs: Sequence[Callable[[Any], Result]],
        shared: object,
        label: str,
        local: bool = False,
    ) -> list[Result]:
        """Call each job with `shared`. With `local`, stay in this process whatever the backend."""
        local = local or self.in_threads
        # With a single worker joblib would run the jobs here anyway, whatever the backend.
        if self.count == 1 or (local and len(jobs) == 1):
            return list(self.track((job(shared) for job in jobs), len(jobs), label))
        if local:
            n_jobs = min(self.count, joblib.cpu_count()) if not self.in_threads else self.count
            run = joblib.Parallel(n_jobs, backend="threading", return_as="generator")
        else:
            shared = self._send(shared)
            streams = getattr(get_active_backend()[0], "supports_return_generator", False)
            run = joblib.Parallel(
                self._n_jobs, batch_size=1, return_as="generator" if streams else "list"
            )
        with _serial_blas.held() if local else nullcontext():
            results = run(joblib.delayed(job)(shared) for job in jobs)
            return list(self.track(results, len(jobs), label))

    def _send(self, shared: object) -> object:
        """Ready a value for other processes. Dask gets it once, however many rounds use it."""
        if self._client is None:
            return Packed(shared)
        if id(shared) not in self._sent:
            self._sent[id(shared)] = shared, _submit(self._client, shared)
        return self._sent[id(shared)][1]

    def track(self, results: Iterable[Result], total: int | None, label: str) -> Iterable[Result]:
        """Show a progress bar while `results` is consumed. An empty label shows none."""
        if not label or not self._shows_bars():
            return results
        return tqdm(results, label, total, leave=False, delay=0 if self._progress else _BAR_DELAY)

    def _shows_bars(self) -> bool:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return watched if self._progress is None else self._progress

    @contextmanager
    def counting_passes(self) -> Iterator[None]:
        """Show how many passes over compact data this thread has made, once it makes any."""
        if not self._shows_bars():
            yield
            return
        delay = 0 if self._progress else _BAR_DELAY
        options: dict[str, Any] = {"bar_format": _PASS_FORMAT, "miniters": 0, "leave": False}
        with ExitStack() as stack:

            @cache
            def get_bar() -> Any:
                bar = tqdm(desc="Passes over the data", delay=delay, **options)
                return stack.enter_context(bar)

            stack.callback(_pass_bar.reset, _pass_bar.set(get_bar))
            yield


def hide_map(array: NDArray[Any]) -> NDArray[Any]:
    """Return a plain array on the same memory, whose chain of bases leads to no memory map.

    joblib sends an array that lies in a map as the name of its file. The worker then reads a
    transposed view in the wrong order, and never sees the edits to a map of mode "c".
    """
    base: object = array
    while not isinstance(base, np.memmap):
        base = getattr(base, "base", None)
        if base is None:
            return np.asarray(array)
    return np.asarray(SimpleNamespace(__array_interface__=array.__array_interface__, owner=array))


class _Packer(cloudpickle.Pickler):
    """Sets the arrays aside, so that joblib can still share the large ones through its files."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: dict[int, NDArray[Any]] = {}

    def persistent_id(self, item: Any) -> int | None:
        if type(item) not in (np.ndarray, np.memmap):
            return None
        # The result keeps `item` alive, so no other array can take its id.
        self.arrays[id(item)] = hide_map(item)
        return id(item)


class _Unpacker(pickle.Unpickler):
    arrays: dict[int, NDArray[Any]]

    def persistent_load(self, key: int) -> NDArray[Any]:
        return self.arrays[key]


def _unpack(pickled: bytes, arrays: dict[int, NDArray[Any]]) -> object:
    unpacker = _Unpacker(io.BytesIO(pickled))
    unpacker.arrays = arrays
    return unpacker.load()


class Packed:
    """A value that is pickled once for many jobs, with its maps hidden, and arrives as itself."""

    def __init__(self, value: object) -> None:
        stream = io.BytesIO()
        packer = _Packer(stream)
        packer.dump(value)
        self._contents = (stream.getvalue(), packer.arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self._contents
