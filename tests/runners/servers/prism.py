"""Prism, Beam's default local runner, built as a Go command at the Python SDK's version."""

import os
import subprocess
from contextlib import contextmanager
from importlib.metadata import version

from tests.runners.servers.process import CACHE, HOST, free_port, serve

PACKAGE = "github.com/apache/beam/sdks/v2/go/cmd/prism"


def fetch():
    beam_version = version("apache-beam")
    binary = CACHE / f"prism-{beam_version}" / "prism"
    if not binary.exists():
        environment = {**os.environ, "GOBIN": str(binary.parent)}
        subprocess.run(["go", "install", f"{PACKAGE}@v{beam_version}"], env=environment, check=True)
    return binary


@contextmanager
def start(folder):
    """Yield the Beam flags that run a pipeline on Prism."""
    port = free_port()
    with serve([fetch(), f"--job_port={port}", "--serve_http=false"], folder / "prism.log", port):
        yield ["--runner=PortableRunner", f"--job_endpoint={HOST}:{port}", "--environment_type=LOOPBACK"]
