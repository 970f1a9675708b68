"""The entry point: run a command, and turn whatever goes wrong into one line and an exit status."""

import importlib
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeGuard

from beam_meb.cli import flags
from beam_meb.cli.printing import printable, set_up_logging
from beam_meb.errors import InputError, ReadError, WorkerError, WriteError

OK, FAILED, WRONG_CALL, INTERRUPTED = 0, 1, 2, 130
DEBUG = "BEAM_MEB_DEBUG"  # set it to see Beam's log and the traceback

_MODULES = {"inspect": "inspect_model", "ingest": "ingest"}  # the rest are batch jobs


def main(argv: Sequence[str] | None = None, *, wait: bool = True, may_fork: bool = False) -> int:
    """Run a command line. Without `wait`, return once the job is submitted, as a Flex Template must.

    `may_fork` allows worker processes, and is only for a process that runs nothing else.
    """
    debug = bool(os.environ.get(DEBUG))
    set_up_logging(debug)
    try:
        call = replace(flags.parse(sys.argv[1:] if argv is None else argv), may_fork=may_fork)
        command = call.flags.command
        module = importlib.import_module(f"beam_meb.cli.{_MODULES.get(command, 'batch')}")
        getattr(module, f"run_{command}")(call, wait)
    except KeyboardInterrupt:
        print("beam-meb: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if debug:
            raise
        print(f"beam-meb: {printable(_message(error))}", file=sys.stderr)
        return WRONG_CALL if isinstance(error, InputError) or _is_wrong_path(error) else FAILED
    return OK


def _is_wrong_path(error: Exception) -> TypeGuard[OSError]:
    return isinstance(error, FileNotFoundError | PermissionError) and bool(error.filename)


def _message(error: Exception) -> str:
    if _is_wrong_path(error):
        return f"cannot access {error.filename}: {error.strerror}."
    text = re.sub(r" ?\[while running '.*?'\]", "", str(error))  # Beam adds the step's name
    if isinstance(error, InputError | ReadError | WriteError | WorkerError):
        return text
    if "sort buffer" in text:  # Flink 1.x, when a sample is larger than one sort's share of its memory
        return "Flink ran out of memory to sort. Set taskmanager.memory.managed.size to 1g a slot."
    text = f"{type(error).__name__}: {text}".replace("\\n", "\n")
    causes = re.findall(r"^[\w.]*(?:Error|Exception): .*", text, re.MULTILINE) or text.splitlines()
    return f"the job failed: {causes[-1][:500]} (set {DEBUG}=1 for details)"
