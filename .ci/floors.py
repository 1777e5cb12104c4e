"""Print the oldest release that pyproject.toml allows of each requirement, as a file of constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
for line in project["dependencies"] + extras:
    if match := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", line):
        print(f"{match[1]}=={match[2]}")
    elif line in project["dependencies"]:
        raise SystemExit(f"Give the requirement {line!r} a floor, with >=.")
