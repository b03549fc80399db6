//! Tells whether the reader of a pipe or a socket has taken all that was written.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileTypeExt;

use nix::libc;
use nix::poll::{PollFd, PollFlags, poll};

/// The kernel has no event for a pipe that has become empty, so it is asked again this often.
const RECHECK_MS: u8 = 1;

/// The request that gives the count of unread bytes. `None` for a file, which holds nothing back.
pub struct Backlog(Option<libc::Ioctl>);

impl Backlog {
    pub fn of(file: &File) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        // Over TCP the count would include what is merely on its way.
        let is_local = || {
            nix::sys::socket::getsockname::<nix::sys::socket::UnixAddr>(file.as_raw_fd()).is_ok()
        };
        let socket = (kind.is_socket() && is_local()).then_some(libc::TIOCOUTQ);
        Ok(Self(kind.is_fifo().then_some(libc::FIONREAD).or(socket)))
    }

    /// Also true once the reader has gone, so that the next write finds that out.
    pub fn is_read_within_a_moment(&self, file: &File) -> bool {
        let Some(request) = self.0 else { return true };
        let mut unread: libc::c_int = 0;
        // SAFETY: the descriptor is open, and both requests write one `int`.
        let failed = unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut unread) } != 0;
        let mut faults = [PollFd::new(file.as_fd(), PollFlags::empty())];
        failed || unread == 0 || poll(&mut faults, RECHECK_MS).is_ok_and(|count| count > 0)
    }
}
