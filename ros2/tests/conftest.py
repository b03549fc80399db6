"""Two ROS domains with a bridge in each. Run the tests in a network namespace of their own."""

import contextlib
import itertools
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import rclpy
import yaml
from rclpy.executors import SingleThreadedExecutor

PATIENCE_S = 60
DOMAINS = itertools.count(11)


def until(holds, meanwhile=lambda: None):
    end = time.monotonic() + PATIENCE_S
    while not (found := holds()):
        assert time.monotonic() < end, "gave up waiting"
        meanwhile()
        time.sleep(0.02)
    return found


class Graph:
    """One side: a node of the test's, and the programs that it has started in that domain."""

    def __init__(self, side, folder, stack):
        self.side, self.folder, self.stack, self.domain = side, folder, stack, next(DOMAINS)
        context = rclpy.Context()
        rclpy.init(context=context, domain_id=self.domain)
        stack.callback(context.try_shutdown)
        self.node = rclpy.create_node("test", context=context)
        executor, ended = SingleThreadedExecutor(context=context), threading.Event()
        executor.add_node(self.node)

        def spin():
            while not ended.is_set():
                executor.spin_once(0.05)

        thread = threading.Thread(target=spin)
        thread.start()
        stack.callback(thread.join)
        stack.callback(ended.set)

    def run(self, *arguments):
        environment = os.environ | {"ROS_DOMAIN_ID": str(self.domain)}
        log = self.stack.enter_context((self.folder / f"{self.side}.log").open("a"))
        process = subprocess.Popen([sys.executable, *arguments], env=environment, stderr=log)
        self.stack.enter_context(process)
        self.stack.callback(process.terminate)
        return process

    def start(self, *parameters):
        parameters = f"side:={self.side}", f"config:={self.folder}/bridge.yaml", *parameters
        flags = itertools.chain.from_iterable(("-p", it) for it in parameters)
        return self.run("-m", "nowcam_ros.bridge", "--ros-args", *flags)

    def log(self):
        return (self.folder / f"{self.side}.log").read_text()

    def collect(self, kind, topic, qos=100):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages


class Bridge:
    def __init__(self, folder, stack):
        self.folder = folder
        self.robot, self.operator = (Graph(it, folder, stack) for it in ("robot", "operator"))
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def configure(self, robot=None, **fields):
        ends = {
            "robot": {"listen": self.address} | (robot or {}),
            "operator": {"host": self.address},
        }
        (self.folder / "bridge.yaml").write_text(yaml.safe_dump(ends | fields, sort_keys=False))


@pytest.fixture
def bridge(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent.parent), prepend=":")
    (tmp_path / "nowcam").mkdir()
    (tmp_path / "nowcam/key").touch(0o600)
    (tmp_path / "nowcam/key").write_text("5a" * 32 + " robot +drive\n")
    with contextlib.ExitStack() as stack:
        yield Bridge(tmp_path, stack)
    logs = "".join(it.read_text() for it in tmp_path.glob("*.log"))
    print(logs)
    assert "Traceback" not in logs
