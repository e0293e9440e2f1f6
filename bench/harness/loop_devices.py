"""Loop devices that the kernel detaches by itself, as no namespace would take them along."""

import errno
import fcntl
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

# From <linux/loop.h>. losetup cannot set AUTOCLEAR as it attaches, so a kill could leave a device behind.
LOOP_CONFIGURE, LOOP_CTL_GET_FREE = 0x4C0A, 0x4C82
AUTOCLEAR, DIRECT_IO = 4, 16
LOOP_CONFIG = struct.Struct("=I56xI240x")  # The file's descriptor and the flags; the rest is zero.


@contextmanager
def _attached(file: Path) -> Iterator[Path]:
    with file.open("r+b", buffering=0) as backing, Path("/dev/loop-control").open("rb") as control:
        fcntl.fcntl(backing, fcntl.F_SETFL, os.O_DIRECT)
        while True:
            device = Path(f"/dev/loop{fcntl.ioctl(control, LOOP_CTL_GET_FREE)}")
            with device.open("r+b", buffering=0) as held:
                try:
                    fcntl.ioctl(
                        held, LOOP_CONFIGURE, LOOP_CONFIG.pack(backing.fileno(), AUTOCLEAR | DIRECT_IO)
                    )
                except OSError as error:
                    if error.errno == errno.EBUSY:  # Another program took it first.
                        continue
                    raise
                yield device
                return


@contextmanager
def loop_devices(files: Iterable[Path]) -> Iterator[list[Path]]:
    """A loop device for each file, with direct I/O. Each lasts until the block ends and nothing mounts it."""
    with ExitStack() as stack:
        yield [stack.enter_context(_attached(file)) for file in files]
