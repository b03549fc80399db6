<?xml version="1.0"?>
<package format="3">
  <name>nowcam_ros</name>
  <version>0.3.2</version>
  <description>Carries cameras, topics and commands between two ROS 2 graphs, across bad networks.</description>
  <maintainer email="nowcam@example.invalid">The nowcam developers</maintainer>
  <license>MIT</license>
  <license>Apache-2.0</license>

  <!-- It also needs the Python package nowcam, which pip installs. -->
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-pil</exec_depend>
  <exec_depend>python3-yaml</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
