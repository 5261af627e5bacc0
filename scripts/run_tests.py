"""Run the tests in serial, then under MPI. Arguments are passed on to pytest."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
CACHE = Path(sys.prefix) / "test-cache"
SECONDS_PER_STAGE = 1800
NO_TESTS = 5
PYTEST = [sys.executable, "-m", "pytest", "-q"]
# Ranks would race for pytest's cache.
RANK = [*PYTEST, "-p", "no:cacheprovider", "-m"]
STAGES = {
    "serial": [*PYTEST, "-n", "2", "--dist", "worksteal", "-m", "not launches"],
    "tests that start mpirun": [*PYTEST, "-m", "launches"],
    "2 ranks": [str(BIN / "mpirun"), "-n", "2", *RANK, "parallel and not launches"],
    "3 ranks": [str(BIN / "mpirun"), "-n", "3", *RANK, "three_ranks and not launches"],
}


def environment() -> dict[str, str]:
    """One thread a process, and a cache of compiled forms that two processes can share."""
    forms = CACHE / "forms"
    # Tests also call FFCx directly, and it waits for any form whose source a killed run left.
    for source in forms.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()
    # By default it waits only 10 s for a form that another process is compiling.
    options = CACHE / "dolfinx" / "dolfinx_jit_options.json"
    options.parent.mkdir(parents=True, exist_ok=True)
    options.write_text(json.dumps({"cache_dir": str(forms), "timeout": 180}))
    return os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        "XDG_CONFIG_HOME": str(CACHE),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


def run(command: list[str], variables: dict[str, str]) -> int:
    """The command's exit status. It and all that it started are killed if it hangs."""
    with subprocess.Popen(command, cwd=ROOT, env=variables, stdin=subprocess.DEVNULL) as process:
        try:
            return process.wait(SECONDS_PER_STAGE)
        except subprocess.TimeoutExpired:
            print(f"stopped after {SECONDS_PER_STAGE} s", flush=True)
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
            return 1


def main(arguments: list[str]) -> int:
    """Run every stage, even after a failure, and list the outcomes."""
    variables, statuses, lines = environment(), [], []
    for name, command in STAGES.items():
        print(f"== {name}", flush=True)
        start = time.monotonic()
        status = run([*command, *arguments], variables)
        # A selection of tests may leave a stage empty.
        if status == NO_TESTS and arguments:
            continue
        statuses.append(status)
        lines.append(f"{name}: {'FAILED' if status else 'ok'} in {time.monotonic() - start:.0f} s")
    print("\n".join(lines) or "no test was selected")
    return int(any(statuses) or not statuses)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
