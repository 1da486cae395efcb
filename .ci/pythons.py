"""Print the supported Pythons on the path and in pyenv, from the oldest to the newest."""

import os
import re
import subprocess
from pathlib import Path

ASK = "import sys, ensurepip; assert sys.version_info[3] == 'final'; print(*sys.version_info[:3])"

project = (Path(__file__).parents[1] / "pyproject.toml").read_text()
lowest = tuple(map(int, re.search(r'requires-python = ">=(\d+)\.(\d+)', project).groups()))
pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
found = {}
for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
    for python in folder.glob("python3.*"):
        if re.fullmatch(r"python3\.\d+", python.name):
            answer = subprocess.run([python, "-c", ASK], capture_output=True, text=True)
            if (version := tuple(map(int, answer.stdout.split()))) >= lowest:
                found[version] = python
print(*(found[version] for version in sorted(found)), sep="\n")
