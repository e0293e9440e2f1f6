"""What a run can be told, and the defaults."""

from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
MIB = 1 << 20


@dataclass(frozen=True)
class Settings:
    ecfs: Path
    against: tuple[Path, ...] = ()
    cpus: frozenset[int] = frozenset({0})
    rounds: int = 3
    mib: int = 1024
    files: int = 3000
    random_seconds: int = 3
    scale_from: int = 100_000
    scale_to: int = 1_000_000
    scale_sample: int = 5000
    objects_from: int = 160_000
    objects_to: int = 1_600_000
    overwrite_mib: int = 2048
    overwrite_block: str = "4k"
    settle_seconds: int = 30
    compaction_seconds: int = 900
    idle_seconds: int = 90
    timeout_seconds: int = 7200
