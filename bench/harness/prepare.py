"""Gets the program, the privileges and the packages that a run needs."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

from harness.settings import PROJECT
from harness.system import BenchmarkError, progress, run


def build() -> Path:
    """Builds the release program, and returns where cargo put it."""
    cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    cargo = shutil.which("cargo") or shutil.which("cargo", path=cargo_home / "bin")
    if cargo is None:
        raise BenchmarkError("cargo is missing. Install Rust from https://rustup.rs, or give --ecfs PATH.")
    progress("building ecfs")
    flags = ["--release", "--locked", "--bin=ecfs", "--message-format=json-render-diagnostics"]
    flags.append("--features=stand-ins")
    messages = map(json.loads, run(cargo, "build", *flags, directory=PROJECT).splitlines())
    return next(Path(message["executable"]) for message in messages if message.get("executable"))


def become_root(ecfs: Path) -> None:
    """Starts again under sudo if need be. This follows the build, so that target/ stays the user's."""
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if os.geteuid() == 0:
        return
    if shutil.which("sudo") is None:
        raise BenchmarkError("the benchmarks need root. Install sudo, or run this as root.")
    command = [sys.executable, *sys.argv, f"--ecfs={ecfs}"]
    os.execvp("sudo", ["sudo", "env", f"TMPDIR={tempfile.gettempdir()}", *command])


def install(packages: set[str]) -> None:
    if shutil.which("dpkg-query") is None:
        progress(f"This is not Debian, so see to these packages yourself: {' '.join(sorted(packages))}")
        return
    listing = run("dpkg-query", "--show", "--showformat=${Package} ${db:Status-Status}\n").splitlines()
    missing = sorted(package for package in packages if f"{package} installed" not in listing)
    if missing:
        progress(f"installing {' '.join(missing)}")
        apt = ("env", "DEBIAN_FRONTEND=noninteractive", "apt-get")
        run(*apt, "update")
        run(*apt, "install", "--yes", "--no-install-recommends", *missing)
