from setuptools import setup

NAME = "nowcam_ros"

setup(
    name=NAME,
    version="0.3.2",
    packages=[NAME],
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", ["launch/bridge.launch.xml"]),
        (f"share/{NAME}/config", ["config/bridge.yaml"]),
    ],
    entry_points={"console_scripts": [f"bridge = {NAME}.bridge:main"]},
)
