"""Run benchmarks, and put the tables that they print in the manual.

python benchmarks/refresh.py [NAME ...]    (such as inside.py; with none, all of them, which takes hours)

In a page, the line `<!-- inside.py unseen -->` stands above each table of that command, in the order of printing.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

BENCHMARKS = Path(__file__).parent
TABLE = r"(?:\|.*\n)+"
MARKED = re.compile(rf"^<!-- (\w+\.py.*) -->\n\n{TABLE}", re.MULTILINE)


def printed_by(command):
    with tempfile.TemporaryDirectory() as folder:
        words = [folder if word == "FOLDER" else word for word in command.split()]
        done = subprocess.run([sys.executable, *words], cwd=BENCHMARKS, check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout


def with_tables(page, command, printed):
    """Return the page's text with this command's tables in place of those that it has."""
    tables, places = re.findall(f"^{TABLE}", printed, re.MULTILINE), MARKED.findall(page).count(command)
    if len(tables) != places:
        raise ValueError(f"{command} printed {len(tables)} tables, but the page has places for {places}")
    return MARKED.sub(lambda old: f"<!-- {command} -->\n\n{tables.pop(0)}" if old[1] == command else old[0], page)


def main(*names):
    for path in sorted((BENCHMARKS.parent / "docs").glob("*.md")):
        for command in dict.fromkeys(MARKED.findall(path.read_text())):
            if not names or command.split()[0] in names or command in names:
                print(printed := printed_by(command), flush=True)
                path.write_text(with_tables(path.read_text(), command, printed))


if __name__ == "__main__":
    main(*sys.argv[1:])
