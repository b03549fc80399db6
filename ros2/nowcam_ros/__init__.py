"""Carries cameras, topics and commands between two ROS 2 graphs, across bad networks."""
