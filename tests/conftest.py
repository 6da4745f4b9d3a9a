import os
from functools import cache
from pathlib import Path

import pytest

import nonignorable as ni
from nonignorable.cli import main

# The tests run in two processes on two cores, where BLAS threads would only fight each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which cannot be redistributed with the project."""
    folder = os.environ.get("NONIGNORABLE_DATA")
    if not folder:
        pytest.skip("needs real data: set NONIGNORABLE_DATA to their folder")
    return Path(folder)


@pytest.fixture(scope="session")
def ncs():
    return ni.datasets.ncs()


@pytest.fixture(scope="session")
def ncs_fit(ncs):
    """A default fit of a named model to the crime survey, made once in each process."""
    fitted = cache(lambda name, seed: ni.fit(name, ncs, seed=seed))
    return lambda name, seed=1: fitted(name, seed)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process. Returns the exit code, output and error output."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return (stopped.value.code or 0, *capsys.readouterr())

    return run
