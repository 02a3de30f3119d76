"""Run ruff on the code cells of the book's pages: ``python book/lint.py [--fix]``."""

import re
import subprocess
import sys
from pathlib import Path

# The fence with any options, then the code.
_CELL = re.compile(r"^(```\{code-cell\} ipython3\n(?:---\n.*?\n---\n)?)(.*?)^```$", re.MULTILINE | re.DOTALL)
_WIDTH = 88  # what the site shows without scrolling
# Solutions redefine the blanks, and a cell imports what only it needs.
_RULES = ("--select", "F,E7,E9,NPY", "--ignore", "F811,E703")


def _ruff(code: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "ruff", *arguments, "--isolated", "--quiet", "-"]
    return subprocess.run(command, input=code, capture_output=True, encoding="utf-8", check=False)


def _formatted(cell: re.Match[str]) -> str:
    result = _ruff(cell[2], "format", f"--line-length={_WIDTH}")
    hides_output = ";" * cell[2].rstrip().endswith(";")
    return cell[0] if result.returncode else f"{cell[1]}{result.stdout.rstrip()}{hides_output}\n```"


def main(fix: bool) -> int:
    """Report faults, and report or mend the formatting. Returns the exit status."""
    faults = []
    for page in [
        *sorted(Path(__file__).parent.glob("*.md")),
        Path(__file__).parent / "reference" / "examples.md",
    ]:
        text = page.read_text(encoding="utf-8")
        if found := _ruff("\n".join(code for _, code in _CELL.findall(text)), "check", *_RULES).stdout:
            faults.append(f"{page.name}:\n{found}")
        if (tidy := _CELL.sub(_formatted, text)) != text and fix:
            page.write_text(tidy, encoding="utf-8")
        elif tidy != text:
            faults.append(f"{page.name} is not formatted. Run: python book/lint.py --fix")
    print("\n".join(faults) or "The book's code cells pass.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(fix="--fix" in sys.argv))
