//! Keeps Xlib from ending the process. By default it exits when its window is destroyed or the
//! display goes away, which would end the stream and leave the recording unfinished.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_ulong, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc;
use nowcam_host::Mailbox;

/// The X11 error codes for a window that does not exist.
const BAD_WINDOW: u8 = 3;
const BAD_DRAWABLE: u8 = 9;

type OnLost = Box<dyn Fn(&str) + Send>;

static WINDOW_IS_GONE: AtomicBool = AtomicBool::new(false);
static ON_LOST: std::sync::LazyLock<Mailbox<OnLost>> = std::sync::LazyLock::new(Mailbox::default);

/// The start of Xlib's `XErrorEvent`.
#[repr(C)]
struct ErrorEvent {
    kind: c_int,
    display: *mut c_void,
    resource: c_ulong,
    serial: c_ulong,
    code: u8,
}

/// Installs our handlers, if SDL has loaded Xlib. `on_lost` is called if the display goes away.
pub fn catch(on_lost: impl Fn(&str) + Send + 'static) {
    ON_LOST.put(Box::new(on_lost));
    WINDOW_IS_GONE.store(false, Relaxed);
    set_handler(c"XSetErrorHandler", on_error as *const c_void);
    set_handler(c"XSetIOErrorHandler", on_io_error as *const c_void);
}

pub fn window_is_gone() -> bool {
    WINDOW_IS_GONE.load(Relaxed)
}

fn set_handler(setter: &CStr, handler: *const c_void) {
    // SAFETY: both setters take one function pointer and return the last one, and each is given a
    // handler of its type. With RTLD_NOLOAD no library is loaded, and ours is never closed.
    unsafe {
        let xlib = libc::dlopen(c"libX11.so.6".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
        let set = if xlib.is_null() { xlib } else { libc::dlsym(xlib, setter.as_ptr()) };
        if !set.is_null() {
            std::mem::transmute::<*mut c_void, extern "C" fn(*const c_void) -> *const c_void>(set)(
                handler,
            );
        }
    }
}

extern "C" fn on_error(_: *mut c_void, event: &ErrorEvent) -> c_int {
    WINDOW_IS_GONE.fetch_or(matches!(event.code, BAD_WINDOW | BAD_DRAWABLE), Relaxed);
    0
}

/// Xlib exits if this returns, so the window's thread stays here.
extern "C" fn on_io_error(_: *mut c_void) -> c_int {
    // SAFETY: the handler has the type that glibc calls, and does not use its argument.
    unsafe { on_exit(exit_at_once, std::ptr::null_mut()) };
    ON_LOST.try_take().into_iter().for_each(|on_lost| on_lost("the display has gone away"));
    loop {
        std::thread::park();
    }
}

/// The graphics driver's own exit handler would wait for ever for a lock that the stopped thread
/// holds. Handlers run newest first, so this one forestalls it.
extern "C" fn exit_at_once(status: c_int, _: *mut c_void) {
    // SAFETY: the process is exiting already.
    unsafe { libc::_exit(status) }
}

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
}
