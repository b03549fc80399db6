<launch>
  <arg name="side" description="robot or operator"/>
  <arg name="config" default="$(find-pkg-share nowcam_ros)/config/bridge.yaml" description="The same file on both sides"/>
  <arg name="use_sim_time" default="false"/>

  <node pkg="nowcam_ros" exec="bridge" output="screen">
    <param name="side" value="$(var side)"/>
    <param name="config" value="$(var config)"/>
    <param name="use_sim_time" value="$(var use_sim_time)"/>
  </node>
</launch>
