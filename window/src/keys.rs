//! Names the keys as browsers do, so that a robot gets the same `input` from the window and the page.

use sdl2::keyboard::Scancode;

/// The name that browsers give a key's place on the keyboard (`KeyboardEvent.code`), so `KeyW` is
/// the same key in every layout. The function keys are the window's own, and have none.
pub fn key_name(key: Scancode) -> Option<String> {
    let name = format!("{key:?}");
    let digit = |prefix| name.strip_prefix(prefix).filter(|rest| rest.parse::<u8>().is_ok());
    Some(match name.as_str() {
        _ if digit("F").is_some() => return None,
        letter if letter.len() == 1 => format!("Key{letter}"),
        _ if digit("Num").is_some() => name.replace("Num", "Digit"),
        "Up" | "Down" | "Left" | "Right" => format!("Arrow{name}"),
        "LShift" | "LAlt" => format!("{}Left", &name[1..]),
        "RShift" | "RAlt" => format!("{}Right", &name[1..]),
        other => match other {
            "LCtrl" => "ControlLeft",
            "RCtrl" => "ControlRight",
            "LGui" => "MetaLeft",
            "RGui" => "MetaRight",
            "NumLockClear" => "NumLock",
            "Application" => "ContextMenu",
            "NonUsBackslash" => "IntlBackslash",
            "Return" => "Enter",
            "Equals" => "Equal",
            "LeftBracket" => "BracketLeft",
            "RightBracket" => "BracketRight",
            "Apostrophe" => "Quote",
            "Grave" => "Backquote",
            "KpPlus" => "NumpadAdd",
            "KpMinus" => "NumpadSubtract",
            "KpPeriod" => "NumpadDecimal",
            _ => other,
        }
        .replace("Kp", "Numpad"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_have_the_names_that_browsers_give_them() {
        use Scancode::*;
        let names = [W, F, Num1, Up, LShift, RCtrl, Space, Kp8, F10]
            .map(|key| key_name(key).unwrap_or_default());
        assert_eq!(
            names.join(" "),
            "KeyW KeyF Digit1 ArrowUp ShiftLeft ControlRight Space Numpad8 "
        );
    }
}
