"""Space and sequential reads once background compaction has dealt with a file overwritten at random."""

from pathlib import Path

from harness import large_files
from harness.pool import RAW_BYTES_PER_BYTE, Pool
from harness.report import Row, Table
from harness.settings import MIB, Settings
from harness.sources import Sources
from harness.system import describe_cpus, progress
from harness.timing import alternate


def overwrite(settings: Settings, path: Path) -> float:
    """Makes the same writes with the same bytes every time, and returns how many it made a second.

    Offsets are drawn independently. Two passes that each took every block once would leave nothing
    of the older data alive, and so nothing to compact.
    """
    return large_files.fio(
        path,
        *("--rw=randwrite", f"--bs={settings.overwrite_block}", f"--io_size={2 * settings.overwrite_mib}M"),
        *("--norandommap", "--randseed=1", "--scramble_buffers=0", "--end_fsync=1"),
    )


def measure(settings: Settings, scratch: Path) -> Table:
    source = Sources(scratch).random_file(settings.overwrite_mib)
    pool = Pool(settings, scratch / "pool")

    def read_rate() -> float:
        return alternate(settings.rounds, [pool], lambda _: large_files.read_stored(pool, source))[0]["read"]

    large_files.store(pool, source)
    space = {"at first": pool.raw_bytes() / MIB}
    rates = {"at first": read_rate()}

    progress("  overwriting")
    overwrite(settings, source)  # Later reads are verified against the source.
    with pool.mounted() as mount_point:
        write_rate = overwrite(settings, mount_point / source.name)
        space["overwritten"] = pool.raw_bytes() / MIB
        progress("  waiting for compaction")
        seconds, is_idle = pool.wait_until_idle()
        space["compacted"] = pool.raw_bytes() / MIB
    rates["compacted"] = read_rate()

    ideal_mib = RAW_BYTES_PER_BYTE * settings.overwrite_mib
    return Table(
        f"A file of {settings.overwrite_mib:,} MiB takes twice that in random writes of "
        f"{settings.overwrite_block}, and is left to the daemon. Space is over {RAW_BYTES_PER_BYTE} times "
        f"the file. Reads are over the first rate, cold, medians of {settings.rounds}. "
        f"On {describe_cpus(settings.cpus)}.",
        [
            Row("Raw space, MiB", space["compacted"] / ideal_mib, "x", space),
            Row("Sequential read, MiB/s", rates["compacted"] / rates["at first"], "x", rates),
            Row("Random writes a second", write_rate, ""),
            Row("Time until idle" if is_idle else "NOT idle within", seconds, "s"),
            Row("Peak memory", pool.peak_memory_mib, "MiB"),
        ],
    )
