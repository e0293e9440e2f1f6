"""The data that is written. It is kept in memory, so that reading it costs no disk time."""

import os
import random
from pathlib import Path

from harness.settings import MIB
from harness.system import mount_memory, run


class Sources:
    def __init__(self, scratch: Path) -> None:
        self.root = mount_memory(scratch / "sources")

    def random_file(self, mib: int) -> Path:
        path = self.root / "random"
        with path.open("wb") as file:
            for _ in range(mib):
                file.write(os.urandom(MIB))
        return path

    def text_file(self, mib: int) -> Path:
        """A tar of the C headers, repeated or cut to size."""
        path = self.root / "text"
        run("tar", "--create", "--sort=name", f"--file={path}", "--directory=/usr", "include")
        headers = path.read_bytes()
        with path.open("ab") as file:
            while file.tell() < mib * MIB:
                file.write(headers)
            file.truncate(mib * MIB)
        return path

    def tree(self, files: int) -> Path:
        """Sized like a source tree, but incompressible: median 4 KiB, a long tail, 25 files a directory."""
        root = self.root / "tree"
        generator = random.Random(1)
        for number in range(files):
            directory = root / f"d{number // 500}" / f"d{number // 25}"
            directory.mkdir(parents=True, exist_ok=True)
            size = min(int(generator.lognormvariate(8.3, 1.4)), MIB)
            (directory / f"f{number}").write_bytes(generator.randbytes(size))
        return root
