"""A PostgreSQL server with default settings, on a socket in its own directory."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.system import run

AS_NOBODY = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups")


@contextmanager
def postgres(root: Path) -> Iterator[str]:
    """Starts a server, and yields its URL."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: float(path.parent.name))
    root.mkdir()
    root.parent.chmod(0o711)
    shutil.chown(root, "nobody")
    run(*AS_NOBODY, programs / "initdb", "--no-locale", "--auth=trust", "-U", "ecfs", "data", directory=root)
    with (root / "data/postgresql.conf").open("a") as settings:
        print("listen_addresses = ''", f"unix_socket_directories = '{root}'", sep="\n", file=settings)
    control = (*AS_NOBODY, programs / "pg_ctl", "--pgdata=data", "--log=log")
    run(*control, "start", directory=root)
    yield f"postgres://ecfs@/postgres?host={root}"
    run(*control, "stop", directory=root)
    shutil.rmtree(root)
