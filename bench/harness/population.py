"""Very many tiny files, whose names follow from their numbers so that none need be remembered."""

import os
import random
from collections.abc import Iterable
from dataclasses import dataclass

CONTENT = b"a tiny file\n"
TOP_DIRECTORIES = 32


def create_files(paths: Iterable[str]) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        os.write(descriptor, CONTENT)
        os.close(descriptor)


def count_files(directory: str) -> int:
    with os.scandir(directory) as entries:
        return sum(count_files(entry.path) if entry.is_dir() else 1 for entry in entries)


@dataclass(frozen=True)
class Population:
    """Paths are plain strings, since pathlib would take a good part of the time that is measured."""

    root: str
    files: int
    files_per_directory: int

    @property
    def directories(self) -> int:
        return -(-self.files // self.files_per_directory)

    def _directory(self, index: int) -> str:
        return f"{self.root}/t{index % TOP_DIRECTORIES}/d{index}"

    def _numbers_in(self, index: int) -> range:
        first = index * self.files_per_directory
        return range(first, min(first + self.files_per_directory, self.files))

    def _path(self, number: int) -> str:
        # An odd multiplier scatters the names without repeating one, so they do not arrive sorted.
        return f"{self._directory(number // self.files_per_directory)}/{number * 0x9E3779B1 % (1 << 32):08x}"

    def fill(self) -> None:
        for index in range(self.directories):
            os.makedirs(self._directory(index))
            create_files(map(self._path, self._numbers_in(index)))

    def sample(self, generator: random.Random, files: int, directories: int) -> list[str]:
        """Picks distinct files at random from so many random directories.

        A pick from the whole of a larger tree would meet more directories, and their lookups would
        pass for growth in the cost of an operation.
        """
        chosen = generator.sample(range(self.directories), directories)
        numbers = [number for index in chosen for number in self._numbers_in(index)]
        return [self._path(number) for number in generator.sample(numbers, min(files, len(numbers)))]
