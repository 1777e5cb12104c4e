"""Run the code of a Markdown page in the current folder: `python pages.py PAGE`.

Python blocks share one namespace. A shell block runs if `<!-- run -->` comes before it. A block after
`<!-- file: NAME -->` is saved under that name, and one after `<!-- not run -->` is left alone.
"""

import os
import re
import subprocess
import sys
import sysconfig
import types
from pathlib import Path

BLOCK = re.compile(r"^(?:<!-- (?P<mark>[^\n]*) -->\n+)?```(?P<language>\w*)\n(?P<code>.*?)^```$", re.M | re.S)


def run_page(page):
    """Return the number of blocks that ran."""
    text, ran = Path(page).read_text(encoding="utf-8"), 0
    # Dataclasses look their module up by name.
    module = sys.modules["page"] = types.ModuleType("page")
    environment = os.environ | {"PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    for block in BLOCK.finditer(text):
        mark, language, code = block["mark"] or "", block["language"], block["code"]
        if mark.startswith("file: "):
            Path(mark.removeprefix("file: ")).write_text(code, encoding="utf-8")
        elif mark == "not run":
            continue
        elif language == "python":
            lines_above = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(lines_above + code, str(page), "exec"), vars(module))
            ran += 1
        elif language in ("sh", "bash") and mark == "run":
            subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True, env=environment)
            ran += 1
    return ran


if __name__ == "__main__":
    if not run_page(sys.argv[1]):
        sys.exit("The page has no code to run.")
