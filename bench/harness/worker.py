"""The inside of `isolation`: reads which suite to run, and writes back its table or its error."""

import pickle
import sys

from harness.report import Table
from harness.suites import SUITES
from harness.system import BenchmarkError, pin


def main() -> None:
    name, settings, scratch = pickle.load(sys.stdin.buffer)
    outcome: Table | BenchmarkError
    try:
        pin(settings.cpus)
        outcome = SUITES[name].measure(settings, scratch)
    except (BenchmarkError, OSError) as error:
        outcome = BenchmarkError(str(error))
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    main()
