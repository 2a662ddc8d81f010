"""Every benchmark. Results are measured side by side, on one thread each; then the races have the machine alone."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

NAMES = (  # the longest first
    "thesis piano length waveguide through following realism instruments lessons alignment playing expression pitch "
    "violin accompaniment ssm scores phases ops gibbs start busy"
)
MOST_JOBS = 4  # each may take 4 GB


def command(name, kind):
    return [sys.executable, Path(__file__).with_name(f"{name}.py"), kind]


def results(name):
    """Its tables are printed together, once it has ended."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command(name, "--untimed"), env=one_thread, stdout=subprocess.PIPE, text=True, check=False)
    print(f"\n## {name}\n{done.stdout}" if done.stdout else "", end="", flush=True)
    return done.returncode


def races(name):
    return subprocess.run(command(name, "--timed"), check=False).returncode


if __name__ == "__main__":
    names = NAMES.split()
    with ThreadPoolExecutor(min(os.cpu_count(), MOST_JOBS)) as pool:
        statuses = list(pool.map(results, names))
    print("\n## Races", flush=True)
    statuses += map(races, names)
    if failed := {name for name, status in zip(2 * names, statuses) if status}:
        sys.exit(f"These benchmarks failed: {', '.join(sorted(failed))}")
