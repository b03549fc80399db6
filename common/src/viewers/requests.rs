//! Decides which of the viewers' requests the cameras get, and when.

use super::Viewers;
use super::asked::Asked;
use crate::cameras::CameraName;
use crate::data::Channel;
use crate::request::{Reply, Request};
use crate::secure::{Capabilities, PeerId};
use crate::units::{Span, Time};

/// While someone drives, viewers that only watch may together ask this often for the controls, and for a
/// snapshot. Their replies may share the driver's link.
const WATCHERS_INTERVALS: [Span; 2] = [Span::ms(500), Span::secs(20)];

impl<P: Clone> Viewers<P> {
    /// The next request to answer by [`Self::reply`]. It names a camera that exists. A viewer's snapshot waits
    /// until the one before has arrived.
    pub fn poll_request(&mut self, now: Time) -> Option<(PeerId, Request)> {
        self.viewers.iter_mut().find_map(|(peer, viewer)| {
            let Asked { waiting, handed_on, .. } = &mut viewer.asked;
            let is_busy = || {
                handed_on.iter().any(|it| it.1)
                    || viewer.connection.unconfirmed(now, &Channel::of_snapshots()) > 0
            };
            let request = waiting
                .remove(waiting.iter().position(|it| it.snapshot.is_none() || !is_busy())?)?;
            handed_on.push((request.id, request.snapshot.is_some()));
            Some((*peer, request))
        })
    }

    pub fn reply(&mut self, now: Time, peer: PeerId, reply: &Reply) {
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        let handed_on = &mut viewer.asked.handed_on;
        handed_on.iter().position(|it| it.0 == reply.id).map(|place| handed_on.remove(place));
        viewer.send_reply(now, reply);
    }

    pub(super) fn on_request(&mut self, now: Time, peer: PeerId, bytes: &[u8]) {
        let Some(mut request) = Request::parse(bytes) else { return };
        let checked = self.check_request(now, peer, &mut request);
        let Some(viewer) = self.viewers.get_mut(&peer) else { return };
        match checked.map_err(|why| request.refused(why)) {
            Ok(()) => viewer.asked.waiting.push_back(request),
            Err(reply) => viewer.send_reply(now, &reply),
        }
    }

    /// Names the viewer's first camera, if the request names none.
    fn check_request(
        &mut self,
        now: Time,
        peer: PeerId,
        request: &mut Request,
    ) -> Result<(), String> {
        let (connection, cameras) = (&self.viewers[&peer].connection, &self.source.cameras);
        let first = cameras
            .get(connection.outgoing.first().unwrap_or(0))
            .ok_or("the sender has no camera")?;
        let name = request.camera.get_or_insert_with(|| first.name.to_string());
        if !cameras.iter().any(|it| it.name.as_str() == name) {
            return Err(CameraName::unknown(name, cameras.iter().map(|it| &it.name)));
        }
        request.check()?;
        let rights = connection.peer.rights;
        if !rights.drive && !request.set.is_empty() {
            return Err(match rights.line {
                line if line > 0 && !connection.peer.key_rights.drive => format!(
                    "changing the camera needs the right to drive; add +drive after the key on line {line} of the sender's key file"
                ),
                _ => "changing the camera needs the right to drive; use a link that has it".into(),
            });
        }
        // A hub cannot tell its watchers of a driver who is connected here.
        let watches =
            !rights.drive || connection.supports(Capabilities::HUB) && request.set.is_empty();
        if watches && self.driver(now).is_some_and(|it| it != peer) {
            let kind = usize::from(request.snapshot.is_some());
            let wait = self.watchers_asked[kind] + WATCHERS_INTERVALS[kind] - now;
            if wait > Span::ZERO {
                let seconds = wait.as_secs().ceil();
                return Err(format!(
                    "another viewer is driving, and needs the link; try again in {seconds} s"
                ));
            }
            self.watchers_asked[kind] = now;
        }
        Ok(())
    }
}
