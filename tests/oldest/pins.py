"""Print each direct dependency of pyproject.toml, with those of the given extras, pinned at its lower bound."""

import re
import sys
import tomllib
from pathlib import Path


def requirements(project, extras):
    """A line that names the project itself stands for further extras."""
    for extra in extras:
        for line in project["optional-dependencies"][extra]:
            if inner := re.fullmatch(rf"{project['name']}\[(.*)\]", line):
                yield from requirements(project, inner[1].split(","))
            else:
                yield line


def pinned(line):
    requirement, separator, marker = line.partition(";")
    return requirement.replace(">=", "==") + separator + marker


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    if unbounded := [line for line in project["dependencies"] if pinned(line) == line]:
        sys.exit(f"Give a lower bound to {', '.join(unbounded)}.")
    print("\n".join(map(pinned, [*project["dependencies"], *requirements(project, sys.argv[1:])])))
