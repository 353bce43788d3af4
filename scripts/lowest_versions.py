"""Print the project's dependencies, each pinned to the lowest version that it declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    name, version = re.match(r"(.+?)>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
