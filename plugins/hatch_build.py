"""Compile the tree kernels when the package is built. Without a C compiler it builds all the same, and uses numba."""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileKernels(BuildHookInterface):
    def initialize(self, version, build_data):
        source = Path(self.root, "plugins/ecot_plugins/learners/native.c")
        target = source.with_name(f"native-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}.so")
        partial = target.with_suffix(".partial")
        # Fused multiply-adds would round otherwise than numba does.
        flags = ["-O3", "-ffp-contract=off", "-shared", "-fPIC", "-o", partial, source, "-lm"]
        try:
            subprocess.run([*shlex.split(os.environ.get("CC", "cc")), *flags], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            self.app.display_info("No C compiler works here, so the trees will be compiled on their first use.")
            return
        partial.replace(target)
        if version != "editable":
            build_data["force_include"][str(target)] = f"ecot_plugins/learners/{target.name}"
            build_data.update(pure_python=False, infer_tag=True)
