"""A ROS 2 node that carries an image topic across a bad network.

On the robot, it sends the topic `image`. With a host, it publishes what that host sends.

    python3 ros2_node.py --ros-args -r image:=/camera/image_raw
    python3 ros2_node.py --ros-args -r image:=/robot/image -p host:=robot.local
"""

import contextlib
import threading
import time

import nowcam
import numpy as np
import rclpy
from rclpy.duration import Duration
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.time import Time
from sensor_msgs.msg import Image

# Only the newest picture is of use.
NEWEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)


def send(node: Node, out: nowcam.Sender, message: Image) -> None:
    if message.encoding not in ("bgr8", "rgb8"):
        node.get_logger().error(f"cannot send {message.encoding}; publish bgr8 or rgb8", once=True)
        return
    rows = np.frombuffer(message.data, np.uint8).reshape(message.height, message.step)
    pixels = rows[:, : 3 * message.width].reshape(message.height, message.width, 3)
    now = node.get_clock().now()
    age = (now.nanoseconds - Time.from_msg(message.header.stamp).nanoseconds) / 1e9
    # A stamp that is unset, or from another clock, is ignored.
    captured = time.monotonic() - age if 0 <= age < 1 else None
    out.push(pixels, "bgr" if message.encoding == "bgr8" else "rgb", captured=captured)


def publish(node: Node, camera: nowcam.Receiver) -> None:
    publisher = node.create_publisher(Image, "image", QoSProfile(depth=1))
    for frame in camera:
        message = Image(height=frame.height, width=frame.width, step=3 * frame.width)
        message.encoding = "bgr8"
        message.header.stamp = (node.get_clock().now() - Duration(seconds=frame.age or 0)).to_msg()
        message.data.frombytes(frame.bgr().tobytes())
        if rclpy.ok():
            publisher.publish(message)


def main() -> None:
    rclpy.init()
    node = Node("nowcam")
    host = node.declare_parameter("host", "").value
    port = node.declare_parameter("port", 5004).value
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(KeyboardInterrupt, ExternalShutdownException))
        if host:
            camera = stack.enter_context(nowcam.Receiver(f"{host}:{port}"))
            threading.Thread(target=publish, args=(node, camera)).start()
        else:
            out = stack.enter_context(nowcam.Sender(listen=port))
            node.create_subscription(Image, "image", lambda it: send(node, out, it), NEWEST)
        rclpy.spin(node)


if __name__ == "__main__":
    main()
