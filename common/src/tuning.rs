//! Constants that were found by experiment, in a form that `nowcam-lab sweep` can vary.

use crate::units::Span;

/// A struct of named constants. The programs always use its defaults.
pub trait Tunable {
    /// Each constant's name and value. Times are in milliseconds.
    fn values(&self) -> Vec<(&'static str, f64)>;

    /// Changes a constant, and returns whether there is one of this name.
    fn set(&mut self, name: &str, value: f64) -> bool;
}

/// A type that a tunable constant can have.
pub trait Constant {
    fn to_number(self) -> f64;
    fn from_number(number: f64) -> Self;
}

impl Constant for f64 {
    fn to_number(self) -> f64 {
        self
    }

    fn from_number(number: f64) -> Self {
        number
    }
}

impl Constant for Span {
    fn to_number(self) -> f64 {
        self.as_ms()
    }

    fn from_number(number: f64) -> Self {
        Self::from_ms(number)
    }
}

/// Declares a [`Tunable`] struct, with each field's default beside it.
#[macro_export]
macro_rules! tunable {
    (
        $(#[$about:meta])*
        pub struct $name:ident { $($(#[$meaning:meta])* $field:ident: $type:ty = $value:expr,)* }
    ) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name { $($(#[$meaning])* pub $field: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $value,)* }
            }
        }

        impl $crate::tuning::Tunable for $name {
            fn values(&self) -> Vec<(&'static str, f64)> {
                vec![$((stringify!($field), $crate::tuning::Constant::to_number(self.$field)),)*]
            }

            fn set(&mut self, name: &str, value: f64) -> bool {
                match name {
                    $(stringify!($field) => {
                        self.$field = $crate::tuning::Constant::from_number(value)
                    })*
                    _ => return false,
                }
                true
            }
        }
    };
}
