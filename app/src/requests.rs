//! Carries a receiver's requests for controls and snapshots from any thread to the sender, and the replies back.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use nowcam_common::connection::Connection;
use nowcam_common::data::Channel;
use nowcam_common::request::{NEEDS_NEWER_SENDER, Reply, Request};
use nowcam_common::secure::Capabilities;
use nowcam_common::units::Time;
use nowcam_host::lock;
use tokio::sync::{Notify, oneshot};

use crate::{Cause, Failure};

const MAX_OPEN: usize = 64;

/// Its clones share it.
#[derive(Clone, Debug, Default)]
pub struct Requests(Arc<(Mutex<Open>, Notify)>);

/// A reply that is yet to come. Dropping it withdraws a request that has not been sent.
pub struct Answer(oneshot::Receiver<Result<Reply, Failure>>);

#[derive(Debug, Default)]
struct Open {
    last_id: u32,
    /// By their ids. A request is taken out when it is sent.
    all: BTreeMap<u32, (Option<Request>, Caller)>,
    is_closed: bool,
}

type Caller = oneshot::Sender<Result<Reply, Failure>>;

impl Requests {
    /// The request waits for a connection.
    pub fn ask(&self, request: Request) -> Answer {
        let ((caller, answer), mut open) = (oneshot::channel(), lock(&self.0.0));
        open.all.retain(|_, (request, caller)| request.is_none() || !caller.is_closed());
        let is_full = (open.all.len() >= MAX_OPEN)
            .then(|| "too many requests wait for the sender; check the link".into());
        if let Some(why) = request.check().err().or(is_full) {
            drop(caller.send(Err(Failure::new(Cause::Refused, why))));
        } else if !open.is_closed {
            let id = open.last_id.wrapping_add(1);
            open.last_id = id;
            open.all.insert(id, (Some(Request { id, ..request }), caller));
            self.0.1.notify_one();
        }
        Answer(answer)
    }

    /// Waits until [`Self::send`] may have something. Safe to cancel.
    pub async fn ready(&self) {
        self.0.1.notified().await;
    }

    /// `first` is the camera of a request that names none.
    pub fn send(&self, now: Time, sender: &mut Connection, first: Option<&str>) {
        let mut open = lock(&self.0.0);
        if !sender.supports(Capabilities::REQUESTS) {
            let all = std::mem::take(&mut open.all).into_values();
            return all.for_each(|it| {
                drop(it.1.send(Err(Failure::new(Cause::Refused, NEEDS_NEWER_SENDER))))
            });
        }
        for mut request in
            open.all.values_mut().filter(|it| !it.1.is_closed()).filter_map(|it| it.0.take())
        {
            request.camera = request.camera.or(first.map(Into::into));
            sender.send_own(now, Channel::of_requests(), request.to_bytes());
        }
    }

    pub fn on_reply(&self, bytes: &[u8]) {
        let Some(mut reply) = Reply::parse(bytes) else { return };
        if let Some((_, caller)) = lock(&self.0.0).all.remove(&reply.id) {
            drop(caller.send(
                reply.error.take().map_or(Ok(reply), |it| Err(Failure::new(Cause::Refused, it))),
            ));
        }
    }

    /// The connection has ended, so what was sent gets no reply.
    pub fn on_closed(&self) {
        let why = "the connection ended before the sender had replied; try again";
        for (_, (_, caller)) in lock(&self.0.0).all.extract_if(.., |_, it| it.0.is_none()) {
            drop(caller.send(Err(Failure::new(Cause::Undelivered, why))));
        }
    }

    /// Ends every wait, now and later.
    pub fn close(&self) {
        *lock(&self.0.0) = Open { is_closed: true, ..Open::default() };
    }
}

impl Answer {
    pub async fn wait(self) -> Result<Reply, Failure> {
        self.0.await.unwrap_or_else(|_| Err(stopped()))
    }

    /// `None` while there is none yet.
    pub fn poll(&mut self) -> Option<Result<Reply, Failure>> {
        match self.0.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => None,
            outcome => Some(outcome.unwrap_or_else(|_| Err(stopped()))),
        }
    }
}

fn stopped() -> Failure {
    Failure::new(Cause::Stopped, "the receiver stopped before the sender had replied")
}
