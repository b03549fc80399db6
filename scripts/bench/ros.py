#!/usr/bin/env python3
"""Measures a 720p Image topic and cmd_vel across a link: through the ROS 2 bridge, the Python API, or plain DDS.

Run it with target/linters/bin/python, where the wheel is installed. The delays are from the robot's
program to the operator's and back, so the bridge's include DDS on both sides. Plain DDS crosses the
same emulated link, through a tunnel interface at each end.
"""

import argparse
import array
import ctypes
import fcntl
import io
import multiprocessing
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nowcam
import numpy as np
import rclpy
from geometry_msgs.msg import Twist
from PIL import Image as Pillow
from sensor_msgs.msg import CompressedImage, Image

from bench import LINKS
from link import running_hop
from pictures import Source
from programs import Run, isolate, report, shell

WIDTH, HEIGHT, FPS, COMMAND_HZ, WARM_UP_S = 1280, 720, 30, 50, 8
CLONE_NEWNET, CLONE_NEWNS = 0x40000000, 0x20000
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
# What docs/ros2.md advises for every node that publishes or takes large images.
LARGE_IMAGES = {
    "FASTDDS_BUILTIN_TRANSPORTS": "DEFAULT?sockets_size=16MB",
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}
CONFIG = """
robot: {listen: "127.0.0.1:5004"}
operator: {host: "127.0.0.1:5005"}
cameras: {front: {topic: /image}}
to_robot: [{topic: /cmd_vel, type: geometry_msgs/Twist}]
"""


class Side:
    """One end's program. It sends at a steady rate, and notes the delay of what it gets."""

    def __init__(self, system: str, key: Path, scored: tuple[float, float]) -> None:
        self.system, self.key, self.scored = system, key, scored
        self.delays: list[float] = []
        self.image_type = CompressedImage if system == "dds-jpeg" else Image

    def note(self, sent: float, width: int = WIDTH) -> object:
        """A picture that was made smaller counts as lost, since it is quicker to carry."""
        if self.scored[0] <= sent < self.scored[1] and width == WIDTH:
            self.delays.append((time.monotonic() - sent) * 1000)
        return None

    def repeat(self, what: str, rates: tuple[int, int], send: Callable[[int], None]) -> None:
        """`rates` are this side's and the other's."""
        began, number = time.monotonic(), 0
        while time.monotonic() < self.scored[1] + 1:
            number += 1
            time.sleep(max(0, began + number / rates[0] - time.monotonic()))
            send(number)
        p50, p95 = np.percentile(self.delays or [np.nan], [50, 95]).round(1)
        arrived = round(100 * len(self.delays) / rates[1] / (self.scored[1] - self.scored[0]), 1)
        report(system=self.system, topic=what, p50_ms=p50, p95_ms=p95, arrived_pct=arrived)
        os._exit(0)

    def node(self, domain: int, kind: Any, topic: str, take: Callable[[Any], object]) -> Any:
        if self.system.startswith("dds"):
            move_behind_tunnel(domain)
        rclpy.init(domain_id=domain if self.system == "bridge" else 0)
        node = rclpy.create_node(f"bench{domain}")
        node.create_subscription(kind, topic, take, 1)
        threading.Thread(target=rclpy.spin, args=(node,), daemon=True).start()
        return node

    def robot(self, pictures: list[Any]) -> None:
        def picture(number: int) -> Any:
            return pictures[abs(number % (2 * len(pictures) - 2) - len(pictures) + 1)]

        if self.system == "api":
            out = nowcam.Sender(listen="127.0.0.1:5004", key_file=self.key)
            forever(lambda: (it := out.message()) and self.note(float(it.data)))
            self.repeat("cmd_vel", (FPS, COMMAND_HZ), lambda n: out.push(picture(n), "rgb"))
        node = self.node(1, Twist, "/cmd_vel", lambda it: self.note(it.linear.x))
        publisher = node.create_publisher(self.image_type, "/image", 1)

        def publish(number: int) -> None:
            data = array.array("B")
            if self.image_type is Image:
                data.frombytes(picture(number).reshape(-1).data)
                message = Image(height=HEIGHT, width=WIDTH, encoding="rgb8", step=3 * WIDTH)
                sent = time.monotonic()
            else:
                sent, file = time.monotonic(), io.BytesIO()
                Pillow.fromarray(picture(number)).save(file, "JPEG", quality=50)
                data.frombytes(file.getvalue())
                message = CompressedImage(format="jpeg")
            message.data, message.header.frame_id = data, repr(sent)
            publisher.publish(message)

        self.repeat("cmd_vel", (FPS, COMMAND_HZ), publish)

    def operator(self) -> None:
        if self.system == "api":
            camera = nowcam.Receiver("127.0.0.1:5005", key_file=self.key)
            forever(
                lambda: (it := camera.frame()) and self.note(it.robot_time or 0, it.rgb().shape[1])
            )
            self.repeat(
                "image", (COMMAND_HZ, FPS), lambda _: camera.send("cmd_vel", repr(time.monotonic()))
            )

        def take(image: Any) -> None:
            self.note(float(image.header.frame_id), getattr(image, "width", WIDTH))

        node = self.node(2, self.image_type, "/image", take)
        publisher, twist = node.create_publisher(Twist, "/cmd_vel", 1), Twist()

        def publish(_: int) -> None:
            twist.linear.x = time.monotonic()
            publisher.publish(twist)

        self.repeat("image", (COMMAND_HZ, FPS), publish)


def forever(job: Callable[[], object]) -> None:
    def loop() -> None:
        while True:
            job()

    threading.Thread(target=loop, daemon=True).start()


def move_behind_tunnel(side: int) -> None:
    """Gives this process a network of its own, which reaches the other side only across the link."""
    outside = socket.socket(type=socket.SOCK_DGRAM)
    outside.bind(("127.0.0.1", 5004 if side == 1 else 0))
    peer = [("127.0.0.1", 5005)] if side == 2 else []
    assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0
    tunnel = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tunnel, TUNSETIFF, struct.pack("16sH", b"link", TUN_WITHOUT_HEADER))
    shell(f"""ip link set lo up; ip address add 10.0.0.{side}/24 dev link
              ip link set dev link up mtu 1472 multicast on; ip route add default dev link""")
    os.environ["FASTDDS_BUILTIN_TRANSPORTS"] = "UDPv4"

    def take() -> None:
        packet, source = outside.recvfrom(2000)
        peer[:] = [source]
        os.write(tunnel, packet)

    forever(take)
    forever(lambda: (packet := os.read(tunnel, 2000)) and peer and outside.sendto(packet, peer[0]))


def measure(system: str, pictures: list[Any], link_name: str, seconds: float) -> None:
    link, start = LINKS[link_name], time.monotonic() + WARM_UP_S
    with Run() as run:
        shell("mount -t tmpfs none /dev/shm")
        run.callback(shell, "umount --lazy /dev/shm")
        run.enter_context(running_hop(5005, 5004, link, start))
        if system == "bridge":
            (run.folder / "bridge.yaml").write_text(CONFIG)
            for domain, name in (1, "robot"), (2, "operator"):
                flags = f"--ros-args -p side:={name} -p config:=bridge.yaml"
                run.start(
                    f"env ROS_DOMAIN_ID={domain} {sys.executable} -m nowcam_ros.bridge {flags}"
                )
        side = Side(system, run.folder / "nowcam/key", (start, start + seconds))
        ends = [
            multiprocessing.Process(target=side.robot, args=(pictures,)),
            multiprocessing.Process(target=side.operator),
        ]
        for end in ends:
            end.start()
        for end in ends:
            end.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path)
    parser.add_argument("systems", nargs="+", choices=["api", "bridge", "dds", "dds-jpeg"])
    parser.add_argument("--link", default="lossy", choices=LINKS)
    parser.add_argument("--seconds", type=float, default=30)
    args = parser.parse_args()
    os.environ.update(LARGE_IMAGES)
    isolate()
    # Nodes that end at once leave their shared memory behind, where it can mislead later ones.
    assert ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0
    shell("mount --make-rprivate /")
    package = Path(__file__).resolve().parents[2] / "ros2"
    os.environ["PYTHONPATH"] = f"{package}:{os.environ.get('PYTHONPATH', '')}"
    source = Source(args.clip, WIDTH, HEIGHT, FPS)
    pictures = [np.stack([source.luma(it)] * 3, axis=2) for it in source.frames[:100]]
    for system in args.systems:
        measure(system, pictures, args.link, args.seconds)


if __name__ == "__main__":
    main()
