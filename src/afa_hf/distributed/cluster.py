"""Start or reach a Dask cluster, run a job on it, and store the result part by part as it arrives."""

import importlib.util
import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import pandas as pd
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, as_completed
from distributed.comm import CommClosedError
from distributed.scheduler import NoWorkerError
from distributed.system import MEMORY_LIMIT
from tqdm.auto import tqdm

from afa_hf.data.notes import note, say
from afa_hf.distributed.graphs import Graph, map_tasks
from afa_hf.distributed.reports import Report, conclude
from afa_hf.distributed.runs import Run
from afa_hf.errors import InputError

WORKER_BYTES = 2 * 10**9  # the least that a local worker is given, unless the machine has no more
CONNECT_SECONDS = 10
_LOCAL_SETTINGS = {
    # Dask has glibc hand back every freed block at once, and PyTorch then spends a third of its time in page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # A worker that paused over memory which it cannot spill would wait for ever. One that is restarted goes on.
    "distributed.worker.memory.pause": False,
    # A restarted worker imports PyTorch again, which on a busy machine takes longer than Dask would wait for it.
    "distributed.deploy.lost-worker-timeout": "5 minutes",
    "distributed.scheduler.no-workers-timeout": "5 minutes",
    # These take samples many times a second, for a dashboard that nobody sees.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def local_cluster(workers: int, memory_limit: int | str | None = None) -> Iterator[LocalCluster]:
    """Processes of one thread each, which only this machine can reach. By default they share its memory equally."""
    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,  # Dask also keeps PyTorch, BLAS and Arrow to one thread in each
            processes=True,
            memory_limit=memory_limit or MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page would otherwise claim port 8787
            silence_logs=logging.CRITICAL,  # what matters comes back as an error
        ) as cluster,
    ):
        yield cluster


@contextmanager
def connect(address: str | None, most_workers: int) -> Iterator[Client]:
    """A client of the scheduler at `address`, or else of a local cluster that lasts as long as the block."""
    with ExitStack() as stack:
        if address is None:
            workers = max(1, min(CPU_COUNT, MEMORY_LIMIT // WORKER_BYTES, most_workers))
            yield stack.enter_context(Client(stack.enter_context(local_cluster(workers))))
            return
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Give the address that `dask scheduler` "
                "prints, such as tcp://HOST:8786, or drop --scheduler to use this machine."
            ) from None
        if not client.nthreads():
            note(f"The scheduler has no workers yet. Waiting for one: start it with `dask worker {address}`.")
            client.wait_for_workers(1)
        found = client.run(_is_installed()) | {"the scheduler": client.run_on_scheduler(_is_installed())}
        if lacking := [name for name, is_installed in found.items() if not is_installed]:
            raise InputError(f"afa_hf is not installed on {lacking[0]}. Install it on every machine of the cluster.")
        yield client


def _is_installed() -> Any:
    # Defined inside a function so that it is pickled by value, and loads where this package does not.
    return lambda: importlib.util.find_spec("afa_hf") is not None


def store(client: Client, run: Run, folder: Path, renamed: dict[str, str]) -> None:
    """Write each group's result to `folder` from this process, so that the workers need no access to it."""
    encoded = map_tasks(_as_parquet, ((outcome, renamed) for outcome in run.outcomes))
    results = [run.messages, *encoded]
    about_table, *futures = client.get(dict(Graph(results)), [result.key for result in results], sync=False)
    numbers = {future.key: number for number, future in enumerate(futures)}
    reports = {}
    try:
        with tqdm(total=len(futures), unit="group", delay=1, leave=False, disable=None) as progress:
            for future in as_completed(futures):
                number = numbers[future.key]
                contents, reports[number] = future.result()
                future.release()
                if contents:
                    (folder / f"part-{number:06}.parquet").write_bytes(contents)
                progress.update()
        messages = about_table.result()
    except KilledWorker:
        raise InputError(
            "Several workers died on the same part of the table, most likely for lack of memory. Give the workers "
            "more, or ask for fewer targets or a shorter horizon."
        ) from None
    except NoWorkerError:
        raise InputError(
            "All the workers have stopped, and none came back. Check their memory, and try again."
        ) from None
    except (CancelledError, CommClosedError):
        raise InputError("The connection to the scheduler was lost. Check that it runs, and try again.") from None
    for level, text in conclude(messages, [reports[number] for number in sorted(reports)]):
        say(level, text)


def _as_parquet(outcome: tuple[pd.DataFrame, Report], renamed: dict[str, str]) -> tuple[bytes, Report]:
    table, report = outcome
    return table.rename(columns=renamed).to_parquet(index=False) if len(table) else b"", report
