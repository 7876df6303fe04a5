"""Starts batchmon by forking a process that has imported it already.

A fresh interpreter spends over a second on imports, and the tests start hundreds.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])


class Forked:
    """Like a `Popen` of Python with these `args`, which name a script or `-m` and a module."""

    def __init__(self, args, env, stdout, stderr, cwd=None):
        self.args = list(map(str, args))
        place = cwd or os.getcwd()
        self._process = _CONTEXT.Process(target=_run, args=(self.args, env, stdout, stderr, place))
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


def _run(args, env, stdout, stderr, cwd):
    for descriptor, path in enumerate((stdout, stderr), 1):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    if args[0] == "-m":
        sys.argv = args[1:]
        runpy.run_module(args[1], run_name="__main__")
    else:
        sys.argv = args
        runpy.run_path(args[0], run_name="__main__")
