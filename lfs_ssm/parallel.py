"""The one executor for independent tasks: in this process, on local processes or on a Dask cluster."""

import os
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

from lfs_ssm.messages import ConvergenceError, InputError, collect_notices, notify

Item = TypeVar("Item")
Value = TypeVar("Value")

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_IDLE_SECONDS = 20
_WATCH_SECONDS = 0.5
_CONNECT_SECONDS = 10
_OTHER_VERSION = "{worker} has {theirs}, and this run has {ours}. Install the same on every worker."
_DIED = "the process running it died, perhaps for lack of memory. Try fewer workers."


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """What became of the task at position `index`: a `value`, or an `error` in words."""

    index: int
    value: Value | None = None
    error: str | None = None
    bad_input: bool = False
    traceback: str | None = None
    notices: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.error is None

    def result(self) -> Value:
        """The value. Raises if the task failed."""
        if self.error is not None:
            raise (InputError if self.bad_input else RuntimeError)(self.error)
        return cast(Value, self.value)


def run_tasks(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome[Value]]:
    """Call `function` on each item and yield the outcomes in the items' order.

    `workers=1` runs in this process, a larger number on that many local processes, and None on all local
    cores. `scheduler` is the address of a running Dask scheduler. Every task has one BLAS thread, so that its
    numbers do not depend on where it ran. A task that fails does not stop the others, and its notices are
    kept in its outcome instead of being printed.
    """
    if workers is not None and scheduler is not None:
        raise InputError("A Dask cluster has its own workers. Give either `workers` or `scheduler`.")
    if workers is not None and workers < 1:
        raise InputError(f"The number of workers is {workers}. Give 1 or more.")
    tasks = list(items)
    if scheduler is not None:
        return _on_cluster(function, tasks, scheduler)
    if workers is None:
        from loky import cpu_count

        workers = cpu_count()
    if min(workers, len(tasks)) <= 1:
        return (_attempt(function, index, item) for index, item in enumerate(tasks))
    return _in_order(_on_processes(function, tasks, min(workers, len(tasks))))


def _attempt(function: Callable[[Item], Value], index: int, item: Item) -> Outcome[Value]:
    # The limit reaches only libraries that are loaded already, and SciPy brings a BLAS of its own.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    outcome: Outcome[Value]
    with collect_notices(quiet=True) as notices, threadpool_limits(limits=1):
        try:
            outcome = Outcome(index, value=function(item))
        except (InputError, ConvergenceError, OSError) as error:
            outcome = Outcome(index, error=str(error), bad_input=isinstance(error, InputError))
        except Exception as error:
            outcome = Outcome(index, error=_describe(error), traceback=traceback.format_exc())
    return replace(outcome, notices=tuple(notices))


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _in_order(outcomes: Iterable[Outcome[Value]]) -> Iterator[Outcome[Value]]:
    early: dict[int, Outcome[Value]] = {}
    due = 0
    for outcome in outcomes:
        early[outcome.index] = outcome
        while due in early:
            yield early.pop(due)
            due += 1


def _on_processes(
    function: Callable[[Item], Value], items: Sequence[Item], workers: int
) -> Iterator[Outcome[Value]]:
    """Each worker has a pool of its own, so that one which dies takes only its own task with it."""
    from loky import BrokenProcessPool, ProcessPoolExecutor
    from loky.process_executor import TerminatedWorkerError

    def new_pool() -> Any:
        return ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_leave_with, initargs=(os.getpid(),)
        )

    waiting = deque(enumerate(items))
    running: dict[Future, tuple[int, Any]] = {}
    idle: list[Any] = []
    retried: set[int] = set()
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool = idle.pop() if idle else new_pool()
                index, item = waiting[0]
                try:
                    running[pool.submit(_attempt, function, index, item)] = index, pool
                except BrokenProcessPool:
                    pool.shutdown(wait=False)
                else:
                    waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                error = future.exception()
                if not isinstance(error, BrokenProcessPool):
                    idle.append(pool)
                    yield future.result() if error is None else Outcome(index, error=_describe(error))
                    continue
                pool.shutdown(wait=False)
                if not isinstance(error, TerminatedWorkerError):
                    # A task or a result that cannot be unpickled breaks the pool too, and would again.
                    yield Outcome(index, error=_describe(error))
                elif index in retried:
                    yield Outcome(index, error=_DIED)
                else:
                    retried.add(index)
                    waiting.appendleft((index, items[index]))
    finally:
        for _, pool in running.values():
            pool.shutdown(kill_workers=True)
        for pool in idle:
            pool.shutdown()


def _leave_with(parent: int) -> None:
    """End this worker, even in the middle of a task, once the process that started it is gone."""

    def watch() -> None:
        if sys.platform == "win32":
            # An orphan keeps its parent's number there, but the parent can be waited for.
            import _winapi

            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
        else:
            while os.getppid() == parent:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(
    function: Callable[[Item], Value], items: Sequence[Item], scheduler: str
) -> Iterator[Outcome[Value]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'lfs-ssm[dask]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address and that it is running."
        ) from None
    with client:
        if items and not client.nthreads():
            notify(f"The Dask cluster at {scheduler} has no workers. Waiting for one to join.")
        identify = _identifier()
        ours = identify()
        if others := {address: theirs for address, theirs in client.run(identify).items() if theirs != ours}:
            address, theirs = next(iter(others.items()))
            raise InputError(
                _OTHER_VERSION.format(worker=f"The Dask worker at {address}", theirs=theirs, ours=ours)
            )
        # The closure keeps Dask from looking inside the item for keys of its own.
        futures = deque(
            client.submit(_bind(function, index, item, ours), pure=False, priority=-index)
            for index, item in enumerate(items)
        )
        for index in range(len(items)):
            try:
                outcome = futures.popleft().result()
            except KilledWorker:
                outcome = Outcome(index, error=_DIED)
            except Exception as error:
                outcome = Outcome(index, error=_describe(error))
            yield outcome


def _identifier() -> Callable[[], str]:
    """What names the code that a process has. As a closure it travels whole, so any version can run it."""

    def identify() -> str:
        import hashlib
        import importlib
        import pathlib

        try:
            package: Any = importlib.import_module("lfs_ssm")
        except ImportError:
            return "no lfs-ssm"
        sources = sorted(path.as_posix() for path in pathlib.Path(package.__file__).parent.rglob("*.py"))
        code = "".join(pathlib.Path(source).read_text("utf-8") for source in sources)
        return f"lfs-ssm {package.__version__} ({hashlib.sha256(code.encode()).hexdigest()[:8]})"

    return identify


def _bind(
    function: Callable[[Item], Value], index: int, item: Item, ours: str
) -> Callable[[], Outcome[Value]]:
    identify = _identifier()

    def task() -> Outcome[Value]:
        # A worker may have joined since the cluster was checked.
        if (theirs := identify()) != ours:
            raise RuntimeError(_OTHER_VERSION.format(worker="A Dask worker", theirs=theirs, ours=ours))
        return _attempt(function, index, item)

    return task
