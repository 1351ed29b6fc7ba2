"""Real ``ppm`` processes that start at once, as forks of a server that has imported the training stack and no more.

What such a process starts in turn, as a second rank or a submitted job, is a fresh interpreter.
"""

import multiprocessing
import os
import subprocess
import sys

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["ppm.cli.train.command", "ppm.cli.train.job", "ppm.training.optimization"])


class Forked:
    """As much of ``subprocess.Popen`` as the tests use. Standard error goes into ``stdout`` too."""

    def __init__(self, *arguments):
        reader, writer = _context.Pipe(duplex=False)
        with reader, writer:
            self._process = _context.Process(target=_ppm, args=(list(map(str, arguments)), dict(os.environ), writer))
            self._process.start()
            self.stdout = os.fdopen(os.dup(reader.fileno()), encoding="utf-8")
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("ppm", timeout)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stdout.close()
        self.wait()


def _ppm(arguments, environment, output):
    from ppm.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output.fileno(), stream.fileno())
    sys.argv = ["ppm", *arguments]
    main()
