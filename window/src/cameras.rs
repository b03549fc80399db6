//! The cameras in the window: their order, their states and their newest pictures.

use nowcam_app::Shown;
use nowcam_common::cameras::{CameraName, CameraState};

/// A camera is known by its index in `all`, which a swap does not change. Its key is that plus one.
pub struct Cameras {
    /// There is always at least one.
    all: Vec<Camera>,
    /// Indices, with the large camera's first.
    order: Vec<usize>,
    /// What the network's thread last said.
    listed: Vec<(CameraName, CameraState)>,
    /// The user's choice of a first camera, which stands whatever is listed.
    chosen: Option<CameraName>,
}

#[derive(Default)]
pub struct Camera {
    pub name: CameraName,
    pub state: CameraState,
    pub shown: Option<Shown>,
}

impl Default for Cameras {
    fn default() -> Self {
        Self { all: vec![Camera::default()], order: vec![0], listed: Vec::new(), chosen: None }
    }
}

impl Cameras {
    pub fn all(&self) -> &[Camera] {
        &self.all
    }

    pub fn order(&self) -> &[usize] {
        &self.order
    }

    /// The large camera, which one steers by.
    pub fn first(&self) -> &Camera {
        &self.all[self.order[0]]
    }

    /// Takes the network's list. Returns the user's choice if it must be asked for again, as after
    /// a new connection.
    pub fn list(&mut self, listed: Vec<(CameraName, CameraState)>) -> Option<CameraName> {
        if listed == self.listed || listed.is_empty() {
            return None;
        }
        self.all.retain(|camera| listed.iter().any(|(name, _)| *name == camera.name));
        self.order.clear();
        for (name, state) in &listed {
            let index = self.index_of(name).unwrap_or(self.all.len());
            if index == self.all.len() {
                self.all.push(Camera { name: name.clone(), ..Camera::default() });
            }
            self.all[index].state = *state;
            self.order.push(index);
        }
        self.listed = listed;
        let chosen = self.chosen.as_ref().and_then(|name| self.index_of(name));
        self.choose(chosen?)
    }

    /// Swaps a camera with the first. Returns its name, unless nothing has changed.
    pub fn choose(&mut self, index: usize) -> Option<CameraName> {
        let place = self.order.iter().position(|it| *it == index).filter(|place| *place > 0)?;
        self.order.swap(0, place);
        self.chosen = Some(self.all[index].name.clone());
        self.chosen.clone()
    }

    /// Goes round all the cameras, which swapping with the first tile would not.
    pub fn next(&self) -> usize {
        (self.order[0] + 1) % self.all.len()
    }

    /// Keeps a picture, and gives its camera's index. `None` if that camera is not taken.
    pub fn show(&mut self, shown: &Shown) -> Option<usize> {
        if self.listed.is_empty() {
            self.all[0].name = shown.camera.clone();
        }
        let index = self.index_of(&shown.camera)?;
        self.all[index].shown = Some(shown.clone());
        Some(index)
    }

    pub fn drop_pictures(&mut self) {
        self.all.iter_mut().for_each(|camera| camera.shown = None);
    }

    fn index_of(&self, name: &CameraName) -> Option<usize> {
        self.all.iter().position(|camera| camera.name == *name)
    }
}

#[cfg(test)]
pub mod tests {
    use nowcam_common::units::{Size, Span, Time};
    use nowcam_media::Picture;

    use super::*;

    /// It was decoded at time zero, 100 ms after its capture.
    pub fn picture_of(camera: &str) -> Shown {
        Shown {
            camera: camera.parse().unwrap(),
            picture: Picture::black(Size::new(64, 64)).into(),
            nominal: (None, Some(30.0)),
            at: Time::ZERO,
            captured: Time::ZERO,
            number: 0,
            timestamp: Span::ZERO,
            damaged: false,
            note: Default::default(),
            delay: Some(Span::ms(100)),
        }
    }

    fn list(names: &str) -> Vec<(CameraName, CameraState)> {
        names.split(' ').map(|name| (name.parse().unwrap(), CameraState::Live)).collect()
    }

    fn order(cameras: &Cameras) -> String {
        CameraName::list(cameras.order().iter().map(|it| &cameras.all()[*it].name))
    }

    #[test]
    fn a_swap_shows_at_once_and_the_next_key_visits_every_camera() {
        let mut cameras = Cameras::default();
        cameras.list(list("front rear arm"));
        for wanted in ["rear front arm", "arm front rear", "front arm rear"] {
            assert_eq!(cameras.choose(cameras.next()), Some(list(wanted)[0].0.clone()));
            assert_eq!(order(&cameras), wanted.replace(' ', ", "));
            assert_eq!(cameras.list(list(wanted)), None);
        }
        assert_eq!([cameras.choose(0), cameras.choose(3)], [None, None]);
    }

    #[test]
    fn the_choice_outlasts_a_new_connection_unless_its_camera_has_gone() {
        let mut cameras = Cameras::default();
        cameras.list(list("front rear"));
        cameras.choose(1);
        cameras.list(list("rear front"));
        assert_eq!(cameras.list(list("front rear")).unwrap().as_str(), "rear");
        assert_eq!(order(&cameras), "rear, front");
        assert_eq!(cameras.list(list("arm front")), None);
        assert_eq!(order(&cameras), "arm, front");
    }

    #[test]
    fn the_first_camera_never_has_another_ones_picture() {
        let mut cameras = Cameras::default();
        assert_eq!(cameras.show(&picture_of("front")), Some(0));
        cameras.list(list("front rear"));
        assert!(cameras.first().shown.is_some());
        cameras.choose(1);
        assert_eq!(cameras.show(&picture_of("arm")), None);
        assert!(cameras.first().shown.is_none());
    }
}
