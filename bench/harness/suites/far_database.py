"""Small files on a shared pool whose database is a millisecond away, from one writer and from eight."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pool as Processes
from multiprocessing import Process
from pathlib import Path

from harness.database import postgres
from harness.pool import Pool
from harness.report import Row, Table
from harness.settings import Settings
from harness.system import describe_cpus
from harness.timing import Figures, alternate, stopwatch

DELAY_SECONDS = 0.001
SOCKET = ".s.PGSQL.5432"
FILES = 500
WRITERS = (1, 8)


def _pass_on(client: socket.socket, server_path: Path) -> None:
    with client, socket.socket(socket.AF_UNIX) as server, suppress(OSError):
        server.connect(str(server_path))
        while True:
            source = select.select([client, server], [], [])[0][0]
            if not (data := source.recv(1 << 20)):
                return
            if source is client:
                time.sleep(DELAY_SECONDS)
            (server if source is client else client).sendall(data)


def _relay(listener: socket.socket, server_path: Path) -> None:
    while True:
        threading.Thread(target=_pass_on, args=(listener.accept()[0], server_path)).start()


@contextmanager
def delayed(server_directory: Path) -> Iterator[Path]:
    """Yields a directory with a socket that holds back each request to the server."""
    directory = server_directory / "far"
    directory.mkdir()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(directory / SOCKET))
        listener.listen()
        relay = Process(target=_relay, args=(listener, server_directory / SOCKET))
        relay.start()
        try:
            yield directory
        finally:
            relay.kill()
            relay.join()


def write_files(directory: Path) -> None:
    directory.mkdir()
    for number in range(FILES):
        (directory / str(number)).write_bytes(bytes(4096))


def measure(settings: Settings, scratch: Path) -> Table:
    server = scratch / "database"

    def turn(writers: int) -> Figures:
        with postgres(server) as url, delayed(server) as far:
            pool = Pool(settings, scratch / "pool", "--meta", url.replace(str(server), str(far)))
            with pool.mounted() as top, Processes(writers) as processes, stopwatch() as watch:
                processes.map(write_files, [top / str(writer) for writer in range(writers)])
        pool.destroy()
        return {"rate": writers * FILES / watch.seconds}

    one, eight = (figures["rate"] for figures in alternate(settings.rounds, WRITERS, turn))
    rates = {"one writer": one, "eight writers": eight}
    return Table(
        f"Eight writers over one, each making {FILES} files of 4 KiB in a directory of its own, on one "
        f"mount. A relay holds each request to the database for 1 ms. Medians of {settings.rounds}, "
        f"with everything on {describe_cpus(settings.cpus)}.",
        [Row("Files a second", eight / one, "x", rates)],
        "Ratio",
    )
