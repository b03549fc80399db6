"""The bridge against real rclpy, with its two sides in different ROS domains."""

import array
import io
import itertools
import json
import time
from pathlib import Path

import nowcam
import numpy as np
import pytest
from conftest import until
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import Twist
from PIL import Image as Pillow
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Joy
from std_msgs.msg import Int32, String

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
TWIST = {"topic": "/cmd_vel", "type": "geometry_msgs/msg/Twist"}
STAMP = 1234, 567_890_123


def image(encoding, pixel, padding=0):
    row = bytes(pixel) * (320 if len(pixel) in (1, 3) or encoding == "16UC1" else 160)
    row += b"\xff" * padding
    message = Image(height=240, width=320, encoding=encoding, step=len(row))
    message.data = array.array("B", row * 240)
    return stamped(message)


def stamped(message):
    message.header.frame_id = "optical <frame>"
    message.header.stamp.sec, message.header.stamp.nanosec = STAMP
    return message


def publisher_of(graph, messages, qos=1):
    """Gives a function that publishes each of the messages on its topic."""
    made = [(graph.node.create_publisher(type(it), name, qos), it) for name, it in messages.items()]
    return lambda: [publisher.publish(message) for publisher, message in made]


def test_images_come_out_with_their_headers_colours_and_a_calibration_that_fits(bridge):
    jpeg = io.BytesIO()
    Pillow.new("RGB", (320, 240), (200, 100, 50)).save(jpeg, "JPEG")
    info = CameraInfo(
        width=320, height=240, k=[400.0, 0.0, 159.5, 0.0, 400.0, 119.5, 0.0, 0.0, 1.0]
    )
    sent = {
        "/rgb/image": image("rgb8", [200, 100, 50], padding=16),
        "/bgr/image": image("bgr8", [50, 100, 200]),
        "/mono/image": image("mono8", [240], padding=3),
        "/yuv/image": image("yuv422", [91, 123, 175, 123]),
        "/jpeg/image/compressed": stamped(CompressedImage(format="jpeg", data=jpeg.getvalue())),
        "/depth/image": image("16UC1", [1, 2]),
    }
    cameras = {name.split("/")[1]: {"topic": name} for name in sent}
    bridge.configure(robot={"size": {"rgb": "160x120"}}, cameras=cameras)
    bridge.robot.start(), bridge.operator.start()
    got = {name: bridge.operator.collect(type(it), name) for name, it in sent.items()}
    infos = bridge.operator.collect(CameraInfo, "/rgb/camera_info")
    reports = bridge.robot.collect(DiagnosticArray, "/diagnostics")
    publish = publisher_of(bridge.robot, sent | {"/rgb/camera_info": info}, qos_profile_sensor_data)
    depth = got.pop("/depth/image")
    until(lambda: infos and all(len(it) > 3 for it in got.values()), publish)

    for message in [it[-1] for it in (infos, *got.values())]:
        stamp = message.header.stamp
        assert (message.header.frame_id, (stamp.sec, stamp.nanosec)) == ("optical <frame>", STAMP)
    for name, encoding, pixel in [
        ("/rgb/image", "rgb8", [200, 100, 50]),
        ("/bgr/image", "bgr8", [50, 100, 200]),
        ("/mono/image", "mono8", [240]),
        ("/yuv/image", "bgr8", [50, 100, 200]),
    ]:
        message = got[name][-1]
        pixels = np.reshape(message.data, (message.height, message.width, -1))
        assert message.encoding == encoding
        assert np.abs(pixels - np.array(pixel)).max() <= 5, name
    decoded = Pillow.open(io.BytesIO(got["/jpeg/image/compressed"][-1].data))
    assert decoded.getpixel((9, 9)) == pytest.approx((200, 100, 50), abs=6)
    assert (got["/rgb/image"][-1].width, infos[-1].width, infos[-1].height) == (160, 160, 120)
    assert list(infos[-1].k) == [200, 0, 79.5, 0, 200, 59.5, 0, 0, 1]

    warned = until(lambda: [it for it in reports if it.status[0].level == DiagnosticStatus.WARN])
    assert "'16UC1'" in warned[-1].status[0].message and "'16UC1'" in bridge.robot.log()
    assert not depth
    until(lambda: "rtt_ms" in [it.key for it in reports[-1].status[0].values])


def test_topics_keep_their_qos_and_a_latched_one_reaches_a_late_joiner(bridge):
    long_name = "/a/name/that/is/longer/than/a/channel_may_have"
    bridge.configure(
        from_robot=[
            {"topic": "/description", "type": "std_msgs/String"},
            {"topic": long_name, "type": "std_msgs/msg/Int32", "as": "/count"},
            {"topic": "/fast", "type": "std_msgs/msg/Int32", "max_rate": 5},
        ],
        to_robot=[{"topic": "/goal", "type": "std_msgs/msg/String"}],
    )
    publisher_of(bridge.robot, {"/description": String(data="x" * 100_000)}, LATCHED)()
    publisher_of(bridge.operator, {"/goal": String(data="dock")}, LATCHED)()
    count = bridge.robot.node.create_publisher(Int32, long_name, 100)
    fast = bridge.robot.node.create_publisher(Int32, "/fast", qos_profile_sensor_data)
    bridge.robot.start()
    until(count.get_subscription_count)
    first = bridge.operator.start()
    assert until(bridge.robot.collect(String, "/goal", LATCHED).copy)[0].data == "dock"
    first.terminate(), first.wait()

    bridge.operator.start()
    counts, fasts = (bridge.operator.collect(Int32, it) for it in ("/count", "/fast"))
    until(lambda: counts and fasts, lambda: [it.publish(Int32(data=-1)) for it in (count, fast)])
    described = bridge.operator.collect(String, "/description", LATCHED)
    assert len(until(described.copy)[0].data) == 100_000
    began = time.monotonic()
    for number in range(100):
        count.publish(Int32(data=number)), fast.publish(Int32(data=number))
        time.sleep(0.01)
    until(lambda: counts[-1].data == 99)
    until(lambda: fasts[-1].data == 99, lambda: fast.publish(Int32(data=99)))
    assert [it.data for it in counts if it.data >= 0] == list(range(100))
    assert len([it for it in fasts if it.data >= 0]) <= 5 * (time.monotonic() - began) + 2
    reports = bridge.robot.collect(DiagnosticArray, "/diagnostics")
    keys = {it.key for it in until(reports.copy)[0].status[0].values}
    assert {"channels./fast.sent", "channels./description.r.confirmed"} <= keys


def test_a_twist_stops_on_silence_on_a_frozen_picture_and_when_the_bridge_ends(bridge):
    bridge.configure(cameras={"front": {"topic": "/image"}}, to_robot=[TWIST])
    robot, _ = bridge.robot.start("use_sim_time:=true"), bridge.operator.start("use_sim_time:=true")
    twists, forward = bridge.robot.collect(Twist, "/cmd_vel"), Twist()
    forward.linear.x = 0.5
    film = publisher_of(bridge.robot, {"/image": image("mono8", [9])})
    steer = publisher_of(bridge.operator, {"/cmd_vel": forward})

    def drive_until_it_moves():
        twists.clear()
        until(lambda: forward in twists[-1:], lambda: (film(), steer()))

    until(lambda: "no picture has come" in bridge.operator.log(), steer)
    assert not twists
    drive_until_it_moves()
    until(lambda: twists[-1] == Twist(), film)
    drive_until_it_moves()
    until(lambda: "frames that they answer" in bridge.operator.log(), steer)
    until(lambda: twists[-1] == Twist(), steer)
    drive_until_it_moves()
    robot.terminate()
    until(lambda: robot.poll() == 0 and twists[-1] == Twist(), lambda: (film(), steer()))


def test_a_drivers_keys_and_gamepad_come_out_as_joy_with_the_simulated_time(bridge):
    bridge.configure(joy="/joy")
    bridge.robot.start("use_sim_time:=true")
    joys, clock = bridge.robot.collect(Joy, "/joy"), Clock()
    clock.clock.sec = 77
    tick = publisher_of(bridge.robot, {"/clock": clock})
    pressed = {"keys": ["ArrowUp"], "buttons": ["b"], "axes": [0.5, 0, 0, 0, 1, 0]}
    states = itertools.cycle([{}] + [pressed] * 20)
    with nowcam.Receiver(bridge.address) as driver:
        moving = until(
            lambda: [it for it in joys if any(it.axes) and it.header.stamp.sec == 77],
            lambda: (tick(), driver.send("input", json.dumps(next(states)))),
        )
        assert list(moving[0].axes) == [-0.5, 1, 0, 0, -1, 0]
        assert list(moving[0].buttons) == [0, 1] + [0] * 13
        until(lambda: not any(joys[-1].axes) and not any(joys[-1].buttons))


def test_the_example_node_still_carries_an_image_topic(bridge):
    example = Path(__file__).parents[2] / "python/examples/ros2_node.py"
    flags = "--ros-args", "-p", f"port:={bridge.port}"
    bridge.robot.run(example, *flags), bridge.operator.run(example, *flags, "-p", "host:=127.0.0.1")
    images = bridge.operator.collect(Image, "/image")
    until(images.copy, publisher_of(bridge.robot, {"/image": image("bgr8", [50, 100, 200])}))
    assert list(images[0].data[:3]) == pytest.approx([50, 100, 200], abs=5)
