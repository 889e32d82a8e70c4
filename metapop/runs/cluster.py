"""Tasks on a Dask cluster. All that a worker needs travels with its task, so it needs no shared disk."""

import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from metapop.errors import MetapopError, RunError
from metapop.provenance import source_key

_SECONDS_TO_ANSWER = 4


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client, self._address = client, client.scheduler.address

    @property
    def threads(self) -> int:
        with self._explained():
            return sum(self._client.nthreads().values())

    def map(
        self, function: Callable[..., Any], common: Any, items: Iterable[Any], in_order: bool
    ) -> Generator[tuple[Any, Any], None, None]:
        """Yield each item with `function(common, item)`. Few are under way at once, so memory stays flat."""
        from distributed import as_completed

        pending: dict[Any, Any] = {}

        def take() -> tuple[Any, Any]:
            with self._explained():
                future = next(iter(pending) if in_order else as_completed(pending, loop=self._client.loop))
                return pending.pop(future), future.result()

        # A task and not scattered data, which would be lost with the worker that held it.
        shared = self._submit(bytes, pickle.dumps(common))
        try:
            for item in items:
                pending[self._submit(_on_worker, source_key(), function, shared, pickle.dumps(item))] = item
                while len(pending) > 2 * self.threads + 2:
                    yield take()
            while pending:
                yield take()
        finally:
            for future in (*pending, shared):
                with suppress(Exception):
                    future.release()

    def _submit(self, *call: Any) -> Any:
        # Dask advises against sending a map this way, as it does anything large.
        with self._explained(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MetapopError:
            raise
        except (Exception, CancelledError) as error:
            raise RunError(
                f"scheduler {self._address}: the cluster failed ({type(error).__name__}: {error}); "
                "check that it runs and has this metapop installed, and add --resume"
            ) from error


def _on_worker(version: str, function: Callable[..., Any], common: bytes, item: bytes) -> Any:
    if version != source_key():
        raise RunError("a worker has another version of metapop, numba or NumPy; install the same on all")
    return function(pickle.loads(common), pickle.loads(item))


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster | None]:
    """Connect to `scheduler`, which is an address, a `distributed.Client` that stays open, or None."""
    if not isinstance(scheduler, str):
        if scheduler is not None and not hasattr(scheduler, "nthreads"):
            raise TypeError(f"scheduler is {scheduler!r}; give an address, or a distributed.Client")
        yield None if scheduler is None else Cluster(scheduler)
        return
    try:
        from distributed import Client
    except ImportError:
        raise MetapopError(
            'A scheduler needs the extra "cluster". In metapop\'s folder, run: pip install ".[cluster]"'
        ) from None
    try:
        if not scheduler.strip():
            raise ValueError("it is empty")
        client = Client(scheduler, timeout=_SECONDS_TO_ANSWER, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MetapopError(
            f"scheduler {scheduler}: does not answer ({error}); start it with `dask scheduler`, and give the "
            "address that it prints"
        ) from None
    with client:
        cluster = Cluster(client)
        if not cluster.threads:
            logging.getLogger("metapop").warning(
                "The scheduler %s has no workers yet. Waiting for them.", scheduler
            )
        yield cluster
