"""Run every code block of docs/tutorial.md, and renew its pictures: python docs/run_tutorial.py"""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

PAGE = Path(__file__).resolve().with_name("tutorial.md")


def follow(folder: Path) -> dict[str, Any]:
    """Do in the folder as a reader would, and return the names that the Python blocks defined."""
    names: dict[str, Any] = {}
    with contextlib.chdir(folder):
        for language, code in re.findall(r"```(\w*)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
            if language == "python":
                exec(code, names)
            elif language == "sh":
                subprocess.run(["bash", "-ec", code], check=True)
            elif language == "toml":
                Path("study.toml").write_text(code, encoding="utf-8")
            else:
                raise ValueError(f"{PAGE.name} has a block of '{language}', which cannot be run.")
    return names


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        follow(Path(scratch))
        for picture in Path(scratch).glob("tutorial-*.png"):
            shutil.copy(picture, PAGE.parent)
