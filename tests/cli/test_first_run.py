import os
import subprocess
import sys

_ONE_COMPILED_CALL = (
    "import numpy; from monitor.method.sampling import mean_period; mean_period(numpy.arange(9.0))"
)


def test_only_the_first_run_says_that_it_compiles(tmp_path):
    def stderr():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", _ONE_COMPILED_CALL]
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True).stderr

    assert stderr().count("Compiling batchmon's numerical code") == 1
    assert stderr() == ""
