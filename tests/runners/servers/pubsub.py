"""Google's Pub/Sub emulator, which comes with the Google Cloud CLI."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from tests.runners.servers.java import SMALL_JVM
from tests.runners.servers.process import HOST, free_port, serve


def find():
    """The emulator's jar, or None. It is run directly, as `gcloud` would look for credentials."""
    if gcloud := shutil.which("gcloud"):
        return next(Path(gcloud).resolve().parents[1].glob("platform/pubsub-emulator/lib/*.jar"), None)
    return None


@contextmanager
def start(folder):
    """Yield the emulator's address, for PUBSUB_EMULATOR_HOST."""
    port = free_port()
    command = ["java", "-Xmx512m", *SMALL_JVM, "-jar", find(), f"--host={HOST}", f"--port={port}"]
    with serve(command, folder / "pubsub.log", port):
        yield f"{HOST}:{port}"
