"""The manual's pages, and the examples on them."""

import re
import shlex
from dataclasses import dataclass, replace
from itertools import dropwhile
from pathlib import Path
from textwrap import dedent

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for pattern in ("README.md", "docs/**/*.md", "templates/**/*.md", "pipelines/**/*.md")
    for path in sorted(ROOT.glob(pattern))
}

_BLOCK = re.compile(
    r"^ *(?P<fence>```+|~~~+)(?P<language>[^\n]*)\n(?P<fenced>.*?)^ *(?P=fence) *$"
    r"|(?<=\n\n)(?P<indented>(?: {4}[^\n]*\n)+)",
    re.DOTALL | re.MULTILINE,
)
_ASSIGNMENT = re.compile(r"[A-Z_]+=.*")
_ELSEWHERE = re.compile(r".*://.*|--runner(=.*)?")


@dataclass(frozen=True)
class Example:
    """A block of code, or one command of a shell block."""

    page: str
    line: int  # of the block
    language: str
    text: str
    output: str | None = None  # what the page says that the command prints

    def __str__(self):
        return f"{self.page}:{self.line}"

    @property
    def words(self):
        """The command, without the variables that are set before it."""
        return list(dropwhile(_ASSIGNMENT.fullmatch, shlex.split(self.text, comments=True)))

    @property
    def runs_here(self):
        if self.language != "sh":
            return self.language in ("python", "yaml")
        if self.words[0] == "beam-meb":
            return not any(map(_ELSEWHERE.fullmatch, self.words))
        return self.words[0] == "mkdir" or self.words[:3] == ["python", "-m", "apache_beam.yaml.main"]


def examples_in(page, text):
    for block in _BLOCK.finditer(text):
        language = "sh" if block["indented"] else block["language"].strip()
        body = dedent(block["indented"] or block["fenced"])
        whole = Example(page, text.count("\n", 0, block.start()) + 1, language, body)
        yield from _commands(whole) if language in ("sh", "console") else [whole]


def _commands(block):
    text = block.text.replace("\\\n", "")
    if block.language == "console":
        before, *steps = re.split(r"^\$ ", text, flags=re.MULTILINE)
        assert not before, f"{block}: a console block starts with '$ '"
        pairs = [step.split("\n", 1) for step in steps]
    else:
        pairs = [(line, None) for line in text.splitlines()]
    commands = (replace(block, language="sh", text=line, output=output) for line, output in pairs)
    return [command for command in commands if command.words]


def prose(text):
    return _BLOCK.sub("", text)


def table_under(page, header):
    """The rows of the table whose first column has this header, as lists of cells."""
    table = re.search(rf"^\| {re.escape(header)} \|.*\n\|[-|]+\n((?:\|.*\n)+)", PAGES[page], re.MULTILINE)
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in table[1].splitlines()]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


EXAMPLES = [example for page, text in PAGES.items() for example in examples_in(page, text)]
