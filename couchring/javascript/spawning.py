"""Starting a worker process. Workers import this too, so it does without asyncio."""

import os
import subprocess
import sys

import couchring
from couchring.javascript import worker

_INHERITED_VARIABLES = ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "TZ")


def spawn(channel: int, language: str, niceness: int) -> subprocess.Popen[bytes]:
    # Skipping `site` halves the time to start, so the worker is told where its imports are.
    root = os.path.dirname(os.path.dirname(couchring.__file__))
    arguments = [str(channel), language, str(niceness), root, *filter(os.path.isabs, sys.path)]
    return subprocess.Popen(
        [sys.executable, "-I", "-S", worker.__file__, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=[channel],
        cwd="/",
        env={name: os.environ[name] for name in _INHERITED_VARIABLES if name in os.environ},
    )
