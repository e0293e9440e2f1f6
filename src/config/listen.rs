//! The address at which a mounted pool serves its metrics and its status page.

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

/// Where the metrics and the status page are served. A port alone is on loopback.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ListenAddress(pub SocketAddr);

impl FromStr for ListenAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>();
        let address = port.map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse());
        address
            .map(Self)
            .map_err(|_| format!("{text:?} is not a port, or an IP address with one such as 0.0.0.0:7301"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stated_address_is_beyond_loopback() {
        let parse = |text: &str| text.parse::<ListenAddress>().ok().map(|address| address.0.to_string());
        for (text, address) in [
            ("7301", "127.0.0.1:7301"),
            ("localhost:7301", "127.0.0.1:7301"),
            ("0.0.0.0:80", "0.0.0.0:80"),
            ("[::1]:7301", "[::1]:7301"),
        ] {
            assert_eq!(parse(text).as_deref(), Some(address));
        }
        assert_eq!(["", ":7301", "65536", "10.0.0.1", "nas:7301"].map(parse), [const { None }; 5]);
    }
}
