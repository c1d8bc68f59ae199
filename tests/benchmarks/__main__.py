"""Speed against the peers: ``make bench [ONLY=module]``. Run it on a quiet machine."""

from tests.reporting import main

if __name__ == "__main__":
    main("tests.benchmarks", "bench_")
