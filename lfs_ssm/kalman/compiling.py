"""How the recursions are compiled, and how they use threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from numba.core import event
from numba.extending import register_jitable
from threadpoolctl import ThreadpoolController

from lfs_ssm.kalman.caching import keep_between_runs
from lfs_ssm.messages import logger

Task = TypeVar("Task")
Result = TypeVar("Result")
_MOST_THREADS = 4
"""Each holds the working memory of a task, and the parts that cannot be shared soon take over."""
# Reordering lets loops vectorise. The flags that assume no NaN or infinity stay off.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Compiled code allocates nothing, so it need not count references to its arrays.
    "_nrt": False,
    "nogil": True,
}


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        keep_between_runs(dispatcher)
    return dispatcher


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a kernel that works in the arrays it is given."""
    return _cached(function, _OPTIONS)


def compiled_with_allocation(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that makes arrays of its own. Its arithmetic is done in the order written."""
    return _cached(function, {})


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For use inside compiled code only. Unlike `njit`, this does not compile again for each constant argument."""
    return cast(Callable[..., Any], register_jitable(**_OPTIONS, forceinline=True)(function))


class _CompileAnnouncer(event.Listener):
    announced = False

    def on_start(self, started: event.Event) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__.startswith("lfs_ssm."):
            self.announced = True
            logger.warning(
                "Compiling for this machine, which takes some seconds. Later runs reuse the result."
            )

    def on_end(self, ended: event.Event) -> None:
        """Nothing to say."""


event.register("numba:compile", _CompileAnnouncer())


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """The matrices are small, so more threads only add waiting; one also makes results repeatable."""
    return _controller().limit(limits=1, user_api="blas")


def in_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], *, worthwhile: bool
) -> Iterator[Result]:
    """Like `map`, with a few tasks under way while the next is made. NUMBA_NUM_THREADS limits the threads.

    Results come in order, so they do not depend on the number of threads.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)  # type: ignore[attr-defined]
    if threads < 2 or not worthwhile:
        yield from map(work, tasks)
        return
    under_way: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            # The context carries NumPy's handling of floating-point errors.
            under_way.append(pool.submit(copy_context().run, work, task))
            if len(under_way) > threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
