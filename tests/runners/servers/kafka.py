"""A Kafka broker that is its own KRaft controller."""

import subprocess
from contextlib import contextmanager

from tests.runners.servers.java import fetch_jars, java
from tests.runners.servers.process import HOST, free_port, serve

CLUSTER_ID = "YmVhbS1tZWItdGVzdHMtMQ"  # any 16 bytes in base 64


def fetch():
    return fetch_jars("kafka")


@contextmanager
def start(folder):
    """Yield the broker's address, for `bootstrap.servers`."""
    port = free_port()
    properties = folder / "server.properties"
    settings = _settings(folder, f"{HOST}:{port}", f"{HOST}:{free_port()}")
    properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    storage = java(fetch(), "kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", properties)
    subprocess.run(storage, check=True)
    with serve(java(fetch(), "kafka.Kafka", properties), folder / "kafka.log", port):
        yield f"{HOST}:{port}"


def _settings(folder, broker, controller):
    return {
        "process.roles": "broker,controller",
        "node.id": 1,
        "listeners": f"PLAINTEXT://{broker},CONTROLLER://{controller}",
        "advertised.listeners": f"PLAINTEXT://{broker}",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{controller}",
        "log.dirs": folder / "topics",
        "num.partitions": 2,
        "offsets.topic.num.partitions": 1,
        "offsets.topic.replication.factor": 1,
        "transaction.state.log.replication.factor": 1,
        "transaction.state.log.min.isr": 1,
        "group.initial.rebalance.delay.ms": 0,
        "log.cleaner.dedupe.buffer.size": 2**22,  # the default takes a quarter of this small heap
    }
