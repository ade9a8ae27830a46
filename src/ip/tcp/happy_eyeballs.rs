//! Happy Eyeballs (RFC 8305): the order and timing of connection attempts to a host with several
//! addresses.

use std::collections::VecDeque;
use std::net::SocketAddr;

use crate::time::{Duration, millis};

/// The next connection attempt starts after this delay, or as soon as an earlier one fails (RFC
/// 8305, section 5).
pub const CONNECTION_ATTEMPT_DELAY: Duration = millis(250);
/// When more than this many connection attempts are in progress, the oldest is cancelled.
pub const MAX_CONCURRENT_ATTEMPTS: usize = 8;

/// Reorders `socket_addresses` so that the families alternate, starting with that of the first
/// address (RFC 8305, section 4).
pub fn interleave_families(socket_addresses: Vec<SocketAddr>) -> VecDeque<SocketAddr> {
    let prefers_ipv4 = socket_addresses.first().is_some_and(SocketAddr::is_ipv4);
    let (preferred_addresses, mut alternate_addresses): (VecDeque<_>, VecDeque<_>) =
        socket_addresses
            .into_iter()
            .partition(|address| address.is_ipv4() == prefers_ipv4);
    let mut ordered_addresses = VecDeque::new();
    for address in preferred_addresses {
        ordered_addresses.push_back(address);
        ordered_addresses.extend(alternate_addresses.pop_front());
    }
    ordered_addresses.append(&mut alternate_addresses);
    ordered_addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_families_interleave_in_stable_order() {
        let parse_addresses = |address_list_text: &str| -> Vec<SocketAddr> {
            address_list_text
                .split(' ')
                .map(|address_text| address_text.parse().unwrap())
                .collect()
        };
        assert_eq!(
            interleave_families(parse_addresses(
                "[::1]:1 [::2]:1 192.0.2.1:1 192.0.2.2:1 192.0.2.3:1 192.0.2.4:1"
            )),
            parse_addresses("[::1]:1 192.0.2.1:1 [::2]:1 192.0.2.2:1 192.0.2.3:1 192.0.2.4:1")
        );
    }
}
