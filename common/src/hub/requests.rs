//! Passes the viewers' requests on to the robot, and its replies back.

use super::Room;
use crate::data::Channel;
use crate::request::{NEEDS_NEWER_SENDER, Reply, Request};
use crate::secure::Capabilities;
use crate::units::Time;

/// The robot has at most this many of the hub's requests. Further ones wait with their viewers.
const MAX_ASKED: usize = 16;

impl<P: Clone> Room<P> {
    pub(super) fn pass_requests(&mut self, now: Time) {
        while self.asked.len() < MAX_ASKED
            && let Some((peer, request)) = self.viewers.poll_request(now)
        {
            if !self.robot.supports(Capabilities::REQUESTS) {
                self.viewers.reply(now, peer, &request.refused(NEEDS_NEWER_SENDER));
                continue;
            }
            let id = (0..).find(|it| !self.asked.contains_key(it)).unwrap_or_default();
            self.asked.insert(id, (peer, request.id));
            self.robot.send_own(now, Channel::of_requests(), Request { id, ..request }.to_bytes());
        }
    }

    pub(super) fn pass_reply(&mut self, now: Time, bytes: &[u8]) {
        if let Some(reply) = Reply::parse(bytes)
            && let Some((peer, id)) = self.asked.remove(&reply.id)
        {
            self.viewers.reply(now, peer, &Reply { id, ..reply });
        }
    }
}
