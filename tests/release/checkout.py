"""Take a released commit from git, and run a program under it."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT


def run_under(commit, program, folder):
    """Put the release into `folder / "source"`, and run the module `program` in `folder`, which is returned."""
    archive = ["git", "-C", ROOT, "archive", "-o", folder / "source.zip", commit]
    if not shutil.which("git") or subprocess.run(archive, capture_output=True).returncode:
        pytest.skip(f"needs a git checkout whose history reaches {commit}")
    source = folder / "source"
    shutil.unpack_archive(folder / "source.zip", source)
    # Its own metadata comes first on the path, so that it loads its own plugins.
    points = tomllib.loads((source / "pyproject.toml").read_text())["project"]["entry-points"]["ecot"]
    (metadata := source / "ecot_framework-0.1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: ecot-framework\nVersion: 0.1.0\n")
    (metadata / "entry_points.txt").write_text("[ecot]\n" + "".join(f"{k} = {v}\n" for k, v in points.items()))
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, (source, source / "plugins")))}
    subprocess.run([sys.executable, program.__file__], cwd=folder, env=environment, check=True)
    return folder
