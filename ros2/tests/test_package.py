"""The YAML file, and the package as colcon installs it."""

import random
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

PACKAGE = Path(__file__).parent.parent
sys.path.insert(0, str(PACKAGE))
from nowcam_ros import config, joy


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "must be a mapping of robot"),
        ("camras: {}", "no field camras; its fields are"),
        ("cameras: {a: {}}", "the camera a needs a topic"),
        ("from_robot: [/odom]", "must be a mapping of topic"),
        ("from_robot: [{topic: /a b, type: a/B}]", "is not a topic's name"),
        ("from_robot: [{topic: /a, type: os.system}]", "must look like"),
        ("from_robot: [{topic: /a, type: a/B, max_rate: 0}]", "above 0"),
        ("to_robot: [{topic: /a, type: geometry_msgs/Twist, mode: reliable}]", "late command"),
        ("{from_robot: [&a {topic: /a, type: a/B}], to_robot: [*a]}", "named twice"),
        ("joy:\n\t- a", "is not YAML"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, complaint):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(config.ConfigError, match=complaint):
        config.load(tmp_path / "a.yaml")


def test_a_damaged_file_or_state_gives_no_other_error(tmp_path):
    rng = random.Random(1)
    state = b'{"keys":["KeyA"],"buttons":[],"axes":[0.5,1e999,NaN]}'
    for whole in [(PACKAGE / "config/bridge.yaml").read_bytes(), state] * 300:
        data = bytearray(whole)
        for _ in range(3):
            data[rng.randrange(len(data))] = rng.choice(b'[]{}:-"0 \n\xff')
        assert all(abs(it) <= 1 for it in joy.joy_of(bytes(data)).axes)
        (tmp_path / "a.yaml").write_bytes(data)
        try:
            config.load(tmp_path / "a.yaml")
        except config.ConfigError as error:
            assert "a.yaml" in str(error)


def test_colcon_installs_what_the_launch_file_names(tmp_path):
    source = tmp_path / "src"
    subprocess.run(["cp", "-r", PACKAGE, source], check=True)
    subprocess.run([sys.executable, "-m", "colcon", "build"], cwd=tmp_path, check=True)
    prefix = tmp_path / "install/nowcam_ros"
    node = ElementTree.parse(prefix / "share/nowcam_ros/launch/bridge.launch.xml").find("node")
    assert (prefix / "share/ament_index/resource_index/packages" / node.get("pkg")).exists()
    assert config.load(prefix / "share/nowcam_ros/config/bridge.yaml").joy == "/joy"
    script = f". install/setup.sh && {prefix}/lib/{node.get('pkg')}/{node.get('exec')}"
    run = subprocess.run(
        ["sh", "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert (run.returncode, "side:=robot" in run.stderr) == (2, True)
