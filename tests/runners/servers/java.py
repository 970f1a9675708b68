"""Class paths fetched with Maven, and the command that runs a small JVM."""

import hashlib
import subprocess
import tempfile
from pathlib import Path

from tests.runners.servers.process import CACHE

POM = Path(__file__).with_name("pom.xml")
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
# Test jobs are over before the optimising compiler or a parallel collector could pay for itself.
SMALL_JVM = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]


def fetch_jars(profile, **properties):
    """The folder that holds the jars of one of pom.xml's profiles."""
    arguments = [f"-P{profile}", *(f"-D{name}={value}" for name, value in properties.items())]
    recipe = hashlib.sha256(POM.read_bytes() + repr(arguments).encode()).hexdigest()[:8]
    folder = CACHE / f"{profile}-{recipe}"
    if not folder.exists():
        CACHE.mkdir(exist_ok=True)
        # Renamed when complete, so that an interrupted fetch is not mistaken for a class path.
        partial = Path(tempfile.mkdtemp(dir=CACHE))
        arguments += ["-DincludeScope=runtime", f"-DoutputDirectory={partial}"]
        subprocess.run(["mvn", "--batch-mode", "--quiet", "--file", POM, COPY_JARS, *arguments], check=True)
        partial.rename(folder)
    return folder


def java(jars, main_class, *arguments, jvm=("-Xmx512m", *SMALL_JVM)):
    return ["java", *jvm, "-cp", f"{jars}/*", main_class, *arguments]
