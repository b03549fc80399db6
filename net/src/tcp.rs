//! Opens a TCP connection through a chosen interface.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::HostPort;
use crate::nat64::{Prefix, is_ipv6_only};

/// The time for each address. It lets two lost SYNs be sent again.
const CONNECTING_TIME: Duration = Duration::from_secs(4);

/// Blocks until one of the server's addresses answers. The stream itself does not block.
pub fn connect_tcp(server: &HostPort, interface: Option<&str>) -> io::Result<TcpStream> {
    let mut addresses = server.resolve().map_err(io::Error::other)?;
    if interface.is_some_and(is_ipv6_only) {
        let prefix = Prefix::discover();
        addresses.sort_by_key(SocketAddr::is_ipv4);
        addresses.iter_mut().for_each(|address| *address = prefix.translate(*address));
    }
    let mut outcome = Err(io::Error::other(format!("unknown host {} so far", server.host)));
    for address in addresses {
        outcome = outcome.or_else(|_| connect(address, interface));
    }
    outcome
}

fn connect(address: SocketAddr, interface: Option<&str>) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if let Some(name) = interface {
        setsockopt(&socket, sockopt::BindToDevice, &name.into())?;
    }
    socket.connect_timeout(&address.into(), CONNECTING_TIME)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}
