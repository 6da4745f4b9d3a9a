"""Where replicates run: in this process, in local processes, or on a Dask cluster.

Local workers are fresh interpreters fed over pipes. Unlike `multiprocessing`, that never runs the
user's script again, pins a crash on one task, and ends each worker when its parent dies.
"""

import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from typing import Any

import cloudpickle

from nonignorable.studies.plan import Plan
from nonignorable.studies.replicate import Task, errors, perform
from nonignorable.studies.store import Record

type Execute = Callable[[Sequence[Task]], Generator[list[Record]]]
"""Yields each task's records as they are ready."""

# The pipes are moved aside before anything is imported, so that no print can corrupt them.
_WORKER = """
import os, pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = pickle.load(inbox)
from nonignorable.studies.workers import serve
serve(inbox, outbox)
"""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def start(plan: Plan, workers: Any) -> AbstractContextManager[Execute]:
    """Workers for a plan: a number of processes, or a Dask client."""
    if workers == 1:
        return nullcontext(lambda tasks: (perform(plan, task) for task in tasks))
    try:
        packed = cloudpickle.dumps(plan)
    except Exception as error:
        raise TypeError(
            f"A scenario or method holds something that cannot be sent to a worker ({error}). "
            "Create it inside the function, or use workers=1."
        ) from error
    if isinstance(workers, int):
        return _local(plan, packed, workers)
    return nullcontext(partial(_on_cluster, plan, packed, workers))


def serve(inbox: Any, outbox: Any) -> None:
    """A local worker's life: answer tasks until the parent closes the pipe."""
    with suppress(EOFError, BrokenPipeError):
        packed = pickle.load(inbox)
        try:
            _unpack(packed)
        except Exception as error:
            _send(outbox, f"{type(error).__name__}: {error}")
            return
        _send(outbox, "")
        while True:
            _send(outbox, _perform_packed(packed, pickle.load(inbox)))
    os._exit(0)  # Closing a broken pipe in the ordinary way would print a traceback.


def _send(pipe: Any, message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Plan:
    return pickle.loads(packed)


def _perform_packed(packed: bytes, task: Task) -> list[Record]:
    return perform(_unpack(packed), task)


def _one_by_one(task: Task) -> list[Task]:
    scenario, replicate, methods = task
    return [(scenario, replicate, (method,)) for method in methods]


class _Worker:
    """A local process, started when first needed and again after a crash."""

    def __init__(self, plan: Plan, packed: bytes) -> None:
        self.plan, self.packed = plan, packed
        self.process: subprocess.Popen[bytes] | None = None
        self.dismissed = False

    def perform(self, task: Task) -> list[Record]:
        answer = self._ask(task)
        if isinstance(answer, list):
            return answer
        # Trying each method alone finds the one at fault, and forgives a chance kill.
        records = []
        for single in _one_by_one(task):
            answer = self._ask(single)
            died = f"The worker process died, with exit code {answer}."
            records += answer if isinstance(answer, list) else errors(self.plan, single, died)
        return records

    def _ask(self, task: Task) -> list[Record] | int:
        """The task's records, or the exit code of a process that died of it."""
        process = self.process or self._launch()
        answer = self._exchange(process, task)
        return self.close() if answer is None else answer

    def _launch(self) -> subprocess.Popen[bytes]:
        if self.dismissed:
            raise RuntimeError("The study was stopped.")
        process = self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", _WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD},
        )
        if self.dismissed:  # It happened while the process was being created.
            process.kill()
        problem = self._exchange(process, sys.path, self.packed)
        if problem != "":
            code = self.close()
            raise RuntimeError(
                f"A worker process could not start ({problem or f'exit code {code}'}). "
                "workers=1 runs the study in this process."
            )
        return process

    @staticmethod
    def _exchange(process: Any, *messages: Any) -> Any:
        try:
            for message in messages:
                _send(process.stdin, message)
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return None

    def dismiss(self) -> None:
        """Stop work at once. Another thread may be waiting for an answer."""
        self.dismissed = True
        if (process := self.process) is not None:
            process.kill()

    def close(self) -> int:
        """End the process, and return its exit code."""
        process, self.process = self.process, None
        if process is None:
            return 0
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=2)
        process.kill()
        with suppress(OSError), process:
            pass
        return process.wait()


@contextmanager
def _local(plan: Plan, packed: bytes, count: int) -> Iterator[Execute]:
    workers = [_Worker(plan, packed) for _ in range(count)]
    idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def work(task: Task) -> list[Record]:
        worker = idle.get()
        try:
            return worker.perform(task)
        finally:
            idle.put(worker)

    def execute(tasks: Sequence[Task]) -> Generator[list[Record]]:
        for done in as_completed([threads.submit(work, task) for task in tasks]):
            yield done.result()

    threads = ThreadPoolExecutor(count)
    try:
        yield execute
    finally:
        for worker in workers:
            worker.dismiss()
        threads.shutdown(cancel_futures=True)
        for worker in workers:
            worker.close()


def _on_cluster(
    plan: Plan, packed: bytes, client: Any, tasks: Sequence[Task]
) -> Generator[list[Record]]:
    import distributed

    # As a task's result the plan travels once to each worker, and outlives any of them.
    shared = client.submit(bytes, packed, pure=False)
    waiting = distributed.as_completed(loop=client.loop)
    pending: dict[Any, Task] = {}

    def submit(task: Task) -> None:
        future = client.submit(partial(_perform_packed, task=task), shared, pure=False)
        pending[future] = task
        waiting.add(future)

    try:
        for task in tasks:
            submit(task)
        for future in waiting:
            task = pending.pop(future)
            try:
                records = future.result()
            except distributed.KilledWorker:
                if len(task[2]) > 1:
                    for single in _one_by_one(task):
                        submit(single)
                    continue
                records = errors(plan, task, "The worker process died.")
            yield records
    finally:
        if pending:
            client.cancel(list(pending))
