//! The kernel's table of this host's UDP sockets, which tells what UDP itself does not: whether a program
//! listens, how much it has yet to read, and what the kernel has dropped.

pub struct UdpTable(Vec<Row>);

/// The sockets of one port, together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    port: u16,
    /// The kernel's memory that unread datagrams take, which is more than their bytes.
    pub unread: usize,
    /// The datagrams that found no room.
    pub drops: u64,
}

impl UdpTable {
    /// `None` where there is no `/proc`.
    pub fn read() -> Option<Self> {
        let table = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).ok();
        Some(Self::parse(&(table("udp")? + &table("udp6").unwrap_or_default())))
    }

    /// `None` if no socket has this port.
    pub fn port(&self, port: u16) -> Option<Row> {
        let add =
            |a: Row, b: Row| Row { port, unread: a.unread + b.unread, drops: a.drops + b.drops };
        self.0.iter().copied().filter(|it| it.port == port).reduce(add)
    }

    fn parse(text: &str) -> Self {
        let row = |line: &str| {
            let columns: Vec<_> = line.split_whitespace().collect();
            let after_colon = |index: usize| Some(columns.get(index)?.rsplit_once(':')?.1);
            Some(Row {
                port: u16::from_str_radix(after_colon(1)?, 16).ok()?,
                unread: usize::from_str_radix(after_colon(4)?, 16).ok()?,
                drops: columns.last()?.parse().ok()?,
            })
        };
        Self(text.lines().filter_map(row).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn the_table_shows_what_a_socket_has_yet_to_read() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        let unread = || UdpTable::read().unwrap().port(address.port()).unwrap().unread;
        socket.send_to(&[0; 1000], address).unwrap();
        socket.peek(&mut [0; 1000]).unwrap();
        assert!(unread() >= 1000);
        socket.recv(&mut [0; 1000]).unwrap();
        assert_eq!(unread(), 0);
    }
}
