# Both sides read this file. The manual's page on ROS 2 lists all of its fields.

robot:  # The keywords of nowcam.Sender
  listen: 5004
operator:  # The keywords of nowcam.Receiver
  host: robot.local

cameras:  # Commands answer the first
  front:
    topic: /camera/image_raw

from_robot:
  - topic: /joint_states
    type: sensor_msgs/msg/JointState
    max_rate: 50

to_robot:
  - topic: /cmd_vel
    type: geometry_msgs/msg/Twist

joy: /joy  # The keys and the gamepad of a driver in nowcam's own window or page
