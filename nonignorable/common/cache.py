"""Somewhere for PyTensor to compile, on a machine whose home folder is read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def ensure_folder() -> None:
    """Point PyTensor at a folder that lasts for this process, if it could not write its own."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" in flags or os.name == "nt":
        return
    home = Path(os.path.expanduser("~"))
    usual = home / ".pytensor" if os.path.exists(home / ".pytensor") else home
    settings = os.environ.get("PYTENSORRC", home / ".pytensorrc")
    if not (os.access(usual, os.W_OK) or os.path.exists(settings)):
        folder = tempfile.mkdtemp(prefix="nonignorable-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
