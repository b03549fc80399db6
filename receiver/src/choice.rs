//! Which of the sender's cameras this end takes, and which is first. The choice outlives a connection.

use nowcam_app::{Cause, Failure};
use nowcam_common::cameras::CameraName;

#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// Those that `--camera` names. With none, all are taken.
    wanted: Vec<CameraName>,
    /// The sender's, by track. They are known once it has described its streams.
    pub offered: Option<Vec<CameraName>>,
    /// The first is the one to steer by.
    pub taken: Vec<CameraName>,
}

impl Choice {
    pub fn new(wanted: Vec<CameraName>) -> Self {
        Self { taken: wanted.clone(), wanted, offered: None }
    }

    /// A sender has described its cameras. What was chosen since the start holds if they are the same.
    pub fn on_offer(&mut self, offered: Vec<CameraName>) -> Result<(), Failure> {
        if self.offered.replace(offered.clone()).as_ref() != Some(&offered) {
            self.taken = if self.wanted.is_empty() { offered } else { self.wanted.clone() };
        }
        self.check(&self.taken, Cause::InvalidConfig)
    }

    /// The camera that was first before anything was changed. It has the files that name no camera.
    pub fn main(&self) -> Option<&CameraName> {
        self.wanted.first().or(self.offered.as_ref()?.first())
    }

    /// Takes only these, in this order. Before there is a sender, that counts as the setting.
    pub fn choose(&mut self, names: Vec<CameraName>) {
        if self.offered.is_none() {
            *self = Self::new(names);
        } else if self.check(&names, Cause::InvalidInput).is_ok() {
            self.taken = names;
        }
    }

    /// Has a camera change places with the first.
    pub fn put_first(&mut self, name: &CameraName) {
        if let Some(place) = self.taken.iter().position(|it| it == name) {
            self.taken.swap(0, place);
        }
    }

    pub fn track_of(&self, name: &CameraName) -> Option<usize> {
        self.offered.as_ref()?.iter().position(|it| it == name)
    }

    pub fn tracks(&self) -> Vec<usize> {
        self.taken.iter().filter_map(|it| self.track_of(it)).collect()
    }

    /// Fails for a name that the sender is known not to have.
    pub fn check(&self, names: &[CameraName], cause: Cause) -> Result<(), Failure> {
        let Some(offered) = &self.offered else { return Ok(()) };
        let unknown = names.iter().find(|it| !offered.contains(it));
        unknown.map_or(Ok(()), |it| {
            Err(Failure::new(cause, CameraName::unknown(it.as_str(), offered)))
        })
    }
}

/// Reads a list of cameras in which none comes twice.
pub fn parse_names(names: &[impl AsRef<str>], cause: Cause) -> Result<Vec<CameraName>, Failure> {
    let names = names.iter().map(|it| it.as_ref().parse());
    let names: Vec<CameraName> =
        names.collect::<Result<_, _>>().map_err(|it| Failure::new(cause, it))?;
    match (0..names.len()).find(|index| names[..*index].contains(&names[*index])) {
        Some(index) => {
            let (name, all) = (&names[index], CameraName::list(&names));
            Err(Failure::new(
                cause,
                format!("the camera {name} is named twice, among {all}; name each once"),
            ))
        }
        None => Ok(names),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_swap_outlives_a_reconnect_but_not_a_change_of_cameras() {
        let names = |all: &[&str]| parse_names(all, Cause::InvalidConfig).unwrap();
        let mut choice = Choice::default();
        choice.on_offer(names(&["front", "rear", "arm"])).unwrap();
        choice.put_first(&names(&["arm"])[0]);
        choice.on_offer(names(&["front", "rear", "arm"])).unwrap();
        assert_eq!((choice.tracks(), choice.main()), (vec![2, 1, 0], names(&["front"]).first()));
        choice.on_offer(names(&["front", "arm"])).unwrap();
        assert_eq!(choice.tracks(), [0, 1]);
    }
}
