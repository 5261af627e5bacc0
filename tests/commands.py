"""Starting the command, or a script, as a user would."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMAND = ("-m", "fracdolfinx")


def start(*arguments, ranks=1, cwd=None, preexec_fn=None):
    """Python with these arguments, under mpirun if there are several ranks."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        # A copy, because starting MPI has put variables of its own into this process's environment.
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=preexec_fn,
    )


def finish(process, timeout=240):
    """The exit status and both outputs."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.terminate()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def launch(*arguments, ranks=1, cwd=None):
    """Run Python to its end, which must be a success."""
    done = finish(start(*arguments, ranks=ranks, cwd=cwd))
    assert done.returncode == 0, done.stdout + done.stderr
    return done
