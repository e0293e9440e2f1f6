"""Runs one suite so that it leaves nothing behind, even if the benchmark is killed.

Its mounts and processes end with its namespaces, which end with this process. Its files are removed
by a janitor that outlives both. So a suite need not clean up after an error, nor time out its steps.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harness.report import Table
from harness.settings import PROJECT, Settings
from harness.system import BenchmarkError

# Waits for its input to close. Dying daemons may still be writing then, so it tries more than once.
JANITOR = 'cat; for _ in 1 2 3 4 5; do rm -rf --one-file-system "$1" && break; sleep 1; done'

NAMESPACES = (
    *("setpriv", "--pdeathsig", "KILL"),
    *("unshare", "--mount", "--propagation", "private", "--pid", "--kill-child", "--mount-proc"),
    *("bash", "-c", '"$@"; exit', "-"),  # Bash stays to reap the daemons.
)


@contextmanager
def scratch_directory() -> Iterator[Path]:
    path = Path(tempfile.mkdtemp(prefix="ecfs-bench-")).resolve()
    with subprocess.Popen(["sh", "-c", JANITOR, "-", path], stdin=subprocess.PIPE, start_new_session=True):
        yield path


def run_suite(name: str, settings: Settings) -> Table:
    with scratch_directory() as scratch:
        try:
            worker = subprocess.run(
                [*NAMESPACES, sys.executable, "-B", "-m", "harness.worker"],
                input=pickle.dumps((name, settings, scratch)),
                stdout=subprocess.PIPE,
                cwd=scratch,
                env=os.environ | {"PYTHONPATH": str(PROJECT / "bench")},
                timeout=settings.timeout_seconds,
                start_new_session=True,
                check=False,
            )
        except subprocess.TimeoutExpired:
            raise BenchmarkError(f"not done in {settings.timeout_seconds} s; see --timeout-seconds") from None
    if worker.returncode != 0:
        raise BenchmarkError(f"the suite ended with code {worker.returncode}")
    outcome: Table | BenchmarkError = pickle.loads(worker.stdout)
    if isinstance(outcome, BenchmarkError):
        raise outcome
    return outcome
