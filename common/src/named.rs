//! Settings that users choose by name, such as a codec.

/// An enum whose values have names on the command line.
pub trait Named: Copy + PartialEq + 'static {
    /// Each value that users may choose, with its name and a line of help, which may be empty.
    const NAMES: &[(Self, &str, &str)];
}

/// Implements [`Named`] and `FromStr`. Letter case does not matter.
#[macro_export]
macro_rules! named {
    ($type:ty { $($value:ident = $name:literal: $help:literal,)* }) => {
        impl $crate::named::Named for $type {
            const NAMES: &[(Self, &str, &str)] = &[$((Self::$value, $name, $help),)*];
        }

        impl std::str::FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $(if text.eq_ignore_ascii_case($name) {
                    return Ok(Self::$value);
                })*
                Err(format!("expected one of {}", [$($name),*].join(", ")))
            }
        }
    };
}
