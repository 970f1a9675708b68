"""A reader who follows one page, typing its examples in order."""

import _thread
import contextlib
import io
import re
import subprocess
import threading
from pathlib import Path

import apache_beam as beam
from apache_beam.yaml import main as beam_yaml

import beam_meb as meb
from tests.docs.pages import EXAMPLES
from tests.planted import command

PATIENCE_SECONDS = 120  # only so that a command that prints too little cannot hang the tests


class Reader:
    def __init__(self, page):
        self.left = [example for example in EXAMPLES if example.page == page and example.runs_here]
        self.names = {"__name__": "example"}
        self._screen = io.StringIO()

    def python(self, **given):
        """Run the next block, and return the page's names. Only a fragment is given any."""
        example = self._next("python")
        if given:
            self.names |= {"beam": beam, "meb": meb, **given}
        with contextlib.redirect_stdout(self._screen):
            exec(compile("\n" * example.line + example.text, example.page, "exec"), self.names)
        return self.names

    def printed(self, first_word):
        """The other words of each line that the Python blocks began with this one."""
        lines = map(str.split, self._screen.getvalue().splitlines())
        return [words[1:] for words in lines if words[:1] == [first_word]]

    def save_yaml(self, name):
        Path(name).write_text(self._next("yaml").text)

    def shell(self):
        """Run the next command, and return what it printed."""
        example = self._next("sh")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            match example.words:
                case ["beam-meb", *words]:
                    assert command(*words) == 0, example
                case ["python", "-m", "apache_beam.yaml.main", *words]:
                    beam_yaml.run(words)
                case words:
                    subprocess.run(words, check=True)
        _check_output(example, printed.getvalue())
        return printed.getvalue()

    def shell_until_stopped(self, once_started):
        """Run the next command until it has printed as many lines as the page shows; then press Ctrl-C."""
        example = self._next("sh")
        screen = _Watched(len(example.output.splitlines()), once_started)
        guard = threading.Timer(PATIENCE_SECONDS, _thread.interrupt_main)
        guard.start()
        try:
            with contextlib.redirect_stdout(screen):
                assert command(*example.words[1:]) == 0, example
        finally:
            guard.cancel()
        _check_output(example, screen.seen)

    def _next(self, language):
        assert self.left, "the page has no more examples"
        example = self.left.pop(0)
        assert example.language == language, f"{example} is {example.language}"
        return example


class _Watched(io.TextIOBase):
    """A screen whose watcher acts on the first line, and presses Ctrl-C after the last that was expected."""

    def __init__(self, lines, once_started):
        self.seen, self._lines, self._once_started = "", lines, once_started

    def write(self, text):
        before = self.seen.count("\n")
        if before < self._lines:
            self.seen += text
            if before == 0 and "\n" in text:
                self._once_started()
            if self.seen.count("\n") >= self._lines:
                raise KeyboardInterrupt
        return len(text)


def _check_output(example, printed):
    """`...` stands for part of a line or, alone on one, for any lines."""
    if example.output is not None:
        lines = (
            r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
            for line in example.output.splitlines()
        )
        assert re.fullmatch("".join(lines), printed), f"{example} printed:\n{printed}"
