#!/usr/bin/python3
"""GStreamer's RTSP server as an IP camera: yellow H.264 and a tone, for the user cam with s3cret."""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer

Gst.init(None)
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(
    "( videotestsrc is-live=true pattern=solid-color foreground-color=0xffbfbf00"
    " ! video/x-raw,format=I420,width=320,height=240 ! x264enc tune=zerolatency key-int-max=30"
    " ! rtph264pay name=pay0"
    " audiotestsrc is-live=true freq=440 volume=0.1 ! alawenc ! rtppcmapay name=pay1 )"
)
role = "viewer, media.factory.access=true, media.factory.construct=true"
factory.add_role_from_structure(Gst.Structure.new_from_string(role))
token = GstRtspServer.RTSPToken()
token.set_string("media.factory.role", "viewer")
auth = GstRtspServer.RTSPAuth()
auth.add_basic(GstRtspServer.RTSPAuth.make_basic("cam", "s3cret"), token)
auth.add_basic(GstRtspServer.RTSPAuth.make_basic("odd", "s3cret#/? @+%"), token)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=sys.argv[1])
server.set_auth(auth)
server.get_mount_points().add_factory("/main", factory)
server.attach(None)
print("serving", flush=True)
GLib.MainLoop().run()
