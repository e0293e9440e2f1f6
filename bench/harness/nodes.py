"""Storage nodes on loopback, in a network namespace that has nothing else."""

import asyncio
import ctypes
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import Process
from pathlib import Path

from harness.pool import Pool
from harness.settings import Settings
from harness.system import BenchmarkError, run

HOSTS = ("127.0.0.1", "127.0.0.2", "127.0.0.3")
PORT = 7300
RELAY_PORT = 7301
DELAY_SECONDS = 0.2
CLONE_NEWNET, CLONE_NEWUTS = 0x40000000, 0x04000000


def leave_network() -> None:
    """Leaves this process and its children only a loopback interface, and a host name of their own."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | CLONE_NEWUTS) != 0:
        raise BenchmarkError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    run("ip", "link", "set", "lo", "up")


def await_listener(host: str, port: int) -> None:
    for _ in range(100):
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            return
        time.sleep(0.1)
    raise BenchmarkError(f"nothing listens on {host}:{port}")


@contextmanager
def pool_on_nodes(settings: Settings, root: Path) -> Iterator[Pool]:
    """A pool on three nodes of two devices."""
    root.mkdir(parents=True)
    secret = root / "secret"
    run(settings.ecfs, "node", "secret", secret)
    with ExitStack() as nodes:
        for host in HOSTS:
            flags = ("--listen", f"{host}:{PORT}", "--secret-file", str(secret))
            directories = [str(root / host / name) for name in "ab"]
            command = [str(settings.ecfs), "node", "serve", *flags, *directories]
            nodes.callback(nodes.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
            await_listener(host, PORT)
        locations = [f"ecfs://{host}:{PORT}/{name}" for host in HOSTS for name in "ab"]
        pool = Pool(settings, root, "--secret-file", secret, locations=locations)
        yield pool
    pool.destroy()


async def _copy(source: asyncio.StreamReader, sink: asyncio.StreamWriter, delay: float) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await source.read(1 << 20):
            loop.call_later(delay, sink.write, data)
    loop.call_later(delay, sink.close)


async def _relay() -> None:
    async def connect(from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        from_node, to_node = await asyncio.open_connection(HOSTS[0], PORT)
        await asyncio.gather(_copy(from_client, to_node, 0), _copy(from_node, to_client, DELAY_SECONDS))

    await (await asyncio.start_server(connect, HOSTS[0], RELAY_PORT)).serve_forever()


@contextmanager
def first_node_delayed(pool: Pool) -> Iterator[None]:
    """Mounts reach the first node through a relay that holds back all that it sends."""
    relay, original = Process(target=lambda: asyncio.run(_relay())), pool.file.read_text()
    relay.start()
    await_listener(HOSTS[0], RELAY_PORT)
    pool.file.write_text(original.replace(f"{HOSTS[0]}:{PORT}", f"{HOSTS[0]}:{RELAY_PORT}"))
    yield
    pool.file.write_text(original)
    relay.kill()
    relay.join()
