//! What the HTTP threads answer. Every answer about a robot first checks that the link opens it.

use std::collections::BTreeMap;
use std::sync::Arc;

use nowcam_common::secure::{Key, KeyName};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Clock, Mailbox};
use nowcam_web::{Content, Offering, Refusal, Site, StatusCode};
use serde_json::json;

use crate::links::{Link, Links};
use crate::metrics;
use crate::stats::{RobotStats, Stats};
use crate::stills::Stills;

/// The hub counts as stuck if its figures are older than this. They are renewed each second.
const HEALTHY_AGE: Span = Span::secs(3);

/// What the network's thread shares with the HTTP threads.
#[derive(Clone)]
pub struct Board {
    pub links: Mailbox<Links>,
    /// The robots that can be watched.
    pub offerings: Mailbox<Arc<BTreeMap<KeyName, Offering>>>,
    /// With when they were read.
    pub stats: Mailbox<(Time, Arc<Stats>)>,
    pub stills: Stills,
}

impl Board {
    pub fn link(&self, id: &str) -> Option<Link> {
        self.links.peek()?.iter().find(|it| it.id == id).cloned()
    }

    /// The answers on the port for metrics.
    pub fn metrics(&self, path: &str) -> (StatusCode, String) {
        match path {
            "/metrics" => (StatusCode::OK, metrics::text(&self.newest_stats())),
            "/healthz" => self.health().map_or_else(|it| it, |it| (StatusCode::OK, it.into())),
            _ => (StatusCode::NOT_FOUND, "this port has /metrics and /healthz\n".into()),
        }
    }

    fn newest_stats(&self) -> Arc<Stats> {
        self.stats.peek().map(|(_, it)| it).unwrap_or_default()
    }

    fn health(&self) -> Result<&'static str, Refusal> {
        let is_fresh = self.stats.peek().is_some_and(|(at, _)| Time::now() - at < HEALTHY_AGE);
        is_fresh
            .then_some("ok\n")
            .ok_or((StatusCode::SERVICE_UNAVAILABLE, "the hub is stuck; restart it".into()))
    }

    fn link_of(&self, key: &Key) -> Result<Link, Refusal> {
        self.link(&key.name).ok_or((StatusCode::UNAUTHORIZED, "the link has ended".into()))
    }

    /// The refusal is the same whether or not there is a robot of that name.
    fn robot_for(&self, key: &Key, asked: Option<&str>) -> Result<String, Refusal> {
        let link = self.link_of(key)?;
        let robot = asked.or(link.robot.as_deref());
        let robot =
            robot.ok_or((StatusCode::BAD_REQUEST, "name a robot, with ?robot=NAME".into()))?;
        link.opens(robot)
            .then(|| robot.into())
            .ok_or((StatusCode::FORBIDDEN, "this link does not open that robot".into()))
    }

    fn listing(&self, key: &Key) -> Result<Content, Refusal> {
        let (link, stats) = (self.link_of(key)?, self.newest_stats());
        let listed = |robot: &RobotStats| {
            self.stills.want(&robot.name.as_str().into());
            let mut listed = json!(robot);
            listed["still"] = json!(self.stills.get(&robot.name).map(|(number, _)| number));
            listed
        };
        let robots =
            Vec::from_iter(stats.robots.iter().filter(|it| link.opens(&it.name)).map(listed));
        Ok((
            "application/json",
            json!({"person": link.person, "robots": robots}).to_string().into(),
        ))
    }

    fn still(&self, key: &Key, robot: Option<&str>) -> Result<Content, Refusal> {
        let still = self.stills.get(&self.robot_for(key, robot)?);
        let (_, jpeg) =
            still.ok_or((StatusCode::NOT_FOUND, "the robot has given no still yet".into()))?;
        Ok(("image/jpeg", jpeg.to_vec().into()))
    }
}

impl Site for Board {
    fn cameras(&self) -> Option<usize> {
        None
    }

    fn offering(&self, key: &Key, robot: Option<&str>) -> Result<Offering, Refusal> {
        let robot = self.robot_for(key, robot)?;
        let offering = self.offerings.peek().and_then(|it| it.get(robot.as_str()).cloned());
        offering.ok_or((StatusCode::CONFLICT, "the robot is offline; try again later".into()))
    }

    fn page(
        &self,
        path: &str,
        key: Result<Key, Refusal>,
        robot: Option<&str>,
    ) -> Option<Result<Content, Refusal>> {
        Some(match path {
            "/healthz" => self.health().map(|it| ("text/plain", it.into())),
            "/robots" => key.and_then(|it| self.listing(&it)),
            "/still" => key.and_then(|it| self.still(&it, robot)),
            _ => return None,
        })
    }
}
