"""The node: `ros2 launch nowcam_ros bridge.launch.xml side:=robot config:=FILE`."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import nowcam
import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from nowcam_ros.config import ConfigError, load
from nowcam_ros.sides import Operator, Robot, Side
from nowcam_ros.subscription import NODE_NAMES

TICK_S, GRAPH_S, REPORT_S = 0.05, 0.25, 1.0
# The last zero Twist has this long to reach its subscribers.
LINGER_S = 0.2
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


class RosLog(logging.Handler):
    """Hands nowcam's messages to the node's logger."""

    def __init__(self, node: Node) -> None:
        super().__init__()
        self.log = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy allows one severity for each line that logs.
        if record.levelno >= logging.ERROR:
            self.log.error(record.getMessage())
        elif record.levelno >= logging.WARNING:
            self.log.warning(record.getMessage())
        else:
            self.log.info(record.getMessage())


def read_parameters() -> tuple[str, Path]:
    """The node's name depends on its side, so a passing node reads these."""
    node = Node("nowcam", start_parameter_services=False, enable_rosout=False)
    side, config = (node.declare_parameter(it, "").value for it in ("side", "config"))
    node.destroy_node()
    if side not in NODE_NAMES or not config:
        raise ConfigError("give the parameters side:=robot or side:=operator, and config:=FILE")
    return side, Path(config)


def serve(node: Node, side: Side) -> None:
    """Runs until a signal comes, the link's end stops, or something fails."""
    ended = threading.Event()
    failures: list[Exception] = []

    def repeat(job: Callable[[], None]) -> None:
        try:
            while not ended.is_set():
                job()
        except nowcam.Stopped:
            pass
        except Exception as error:  # noqa: BLE001 - it is raised again once the robot has stopped
            failures.append(error)
        ended.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ended.set())
    # These go on while simulated time stands still.
    clock = Clock(clock_type=ClockType.STEADY_TIME)
    for period, job in (
        (TICK_S, side.tick),
        (GRAPH_S, side.follow_publishers),
        (REPORT_S, side.report),
    ):
        node.create_timer(period, job, clock=clock)
    threads = [threading.Thread(target=repeat, args=(it,), daemon=True) for it in side.jobs]
    for thread in threads:
        thread.start()
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    repeat(executor.spin_once)
    # No command may follow the zero, and a recording may take seconds to finish.
    side.takers = dict.fromkeys(side.takers, lambda _: None)
    side.stop()
    try:
        side.end.close()
    finally:
        for thread in threads:
            thread.join()
        side.stop()
        threading.Event().wait(LINGER_S)
    if failures:
        raise failures[0]


def prepare_for_large_images() -> None:
    """A 720p image has 2.8 MB. By default Fast DDS has 0.5 MB of shared memory, and loses the rest. And
    the C library takes so large a block from the kernel anew each time, which costs several milliseconds.
    """
    if os.environ.get("ROS_DISTRO") != "humble":
        os.environ.setdefault("FASTDDS_BUILTIN_TRANSPORTS", "DEFAULT?sockets_size=16MB")
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 32 << 20)
        mallopt(M_TRIM_THRESHOLD, 64 << 20)
    # A thread with a picture would otherwise wait 5 ms for the interpreter, several times over.
    sys.setswitchinterval(0.0005)


def main() -> None:
    prepare_for_large_images()
    # rclpy's own handlers would shut its publishers down before the robot has been stopped.
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    with contextlib.ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        try:
            name, path = read_parameters()
            config, node = load(path), Node(NODE_NAMES[name])
            stack.callback(node.destroy_node)
            logging.getLogger("nowcam").addHandler(RosLog(node))
            logging.getLogger("nowcam").setLevel(logging.INFO)
            try:
                side = Robot(node, config) if name == "robot" else Operator(node, config)
            except (TypeError, nowcam.InvalidArgument) as error:
                raise ConfigError(f"in {path}, under {name}: {error}") from None
            serve(node, side)
        except (ConfigError, nowcam.Error) as error:
            print(f"nowcam_ros: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, ConfigError) else 1)


if __name__ == "__main__":
    main()
