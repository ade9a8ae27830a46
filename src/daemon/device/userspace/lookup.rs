//! Resolves the host names that programs give to the proxy and the port forwards. DNS queries go to
//! the node's resolver like those of the host OS, so lookups cover both member names and names
//! resolved through an exit node.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use crate::ip::dns::{self, DnsAddressFamily, ResponseCode};
use crate::ip::packet;
use crate::node::Node;
use crate::roster::address;
use crate::time::{Duration, Instant, seconds};

/// The timeout of a name lookup. It exceeds the 10 s DNS server timeout of an exit node with
/// default resolver options.
pub const DNS_LOOKUP_TIMEOUT: Duration = seconds(12);
const DNS_RETRANSMIT_INTERVAL: Duration = seconds(2);
/// How long a lookup that has IPv4 addresses waits for the AAAA response, which some servers never send.
const AAAA_RESPONSE_TIMEOUT: Duration = seconds(1);
const MAX_PENDING_LOOKUPS: usize = 4096;
/// The address families that a lookup queries. Each query's DNS id is the lookup's even id plus its
/// family's index in this array.
const QUERY_FAMILIES: [DnsAddressFamily; 2] = [DnsAddressFamily::V4, DnsAddressFamily::V6];

/// The result of a name lookup. On success it has at least one address, with IPv4 addresses first.
pub type LookupResult = Result<Vec<IpAddr>, HostnameLookupError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HostnameLookupError {
    #[error("The destination is not a valid host name or unicast address.")]
    InvalidHost,
    #[error("No member has that name.")]
    UnknownMember,
    #[error("No member has that name. Other names need an exit node.")]
    NoExitNode,
    #[error("The exit node's DNS server reports that the name does not exist (NXDOMAIN).")]
    UnknownName,
    #[error("The name exists, but has no usable A or AAAA record.")]
    NoAddress,
    #[error("The DNS query through the exit node failed ({0:?}).")]
    QueryFailed(ResponseCode),
    #[error("The DNS query through the exit node timed out.")]
    TimedOut,
    #[error("The limit of {MAX_PENDING_LOOKUPS} concurrent name lookups has been reached.")]
    TooManyLookups,
}

pub enum LookupStatus {
    Done(LookupResult),
    /// The lookup is pending. [`HostnameResolver::poll_completed_lookup`] returns this id exactly
    /// once, within [`DNS_LOOKUP_TIMEOUT`].
    Pending(u16),
}

pub struct HostnameResolver {
    client_address: SocketAddr,
    server_address: SocketAddr,
    mesh_domain: String,
    has_exit_node: bool,
    last_lookup_id: u16,
    pending_lookups: BTreeMap<u16, PendingLookup>,
    completed_lookups: VecDeque<(u16, LookupResult)>,
    /// The time at which the pending lookups are next checked. No timer expires before it.
    next_timer_at: Instant,
}

struct PendingLookup {
    /// The IP packet of the query for each of [`QUERY_FAMILIES`]. `dns_responses` holds each
    /// query's response once it has arrived.
    outgoing_query_packets: [Vec<u8>; 2],
    dns_responses: [Option<Result<Vec<IpAddr>, ResponseCode>>; 2],
    is_mesh_name: bool,
    retransmit_at: Instant,
    expires_at: Instant,
}

impl HostnameResolver {
    pub fn new(node: &Node) -> Self {
        let roster = node.roster();
        Self {
            client_address: (
                node.membership().get_local_member().ipv4,
                dns::USERSPACE_DNS_SOURCE_PORT,
            )
                .into(),
            server_address: (
                address::get_mesh_resolver_address(roster.network_definition.ipv4_range),
                dns::DNS_PORT,
            )
                .into(),
            mesh_domain: dns::format_mesh_domain(roster),
            has_exit_node: node.config().exit_node.is_some(),
            last_lookup_id: 0,
            pending_lookups: BTreeMap::new(),
            completed_lookups: VecDeque::new(),
            next_timer_at: Instant::NEVER,
        }
    }

    /// Applies a change to the node's address or config.
    pub fn update_from_node(&mut self, node: &Node) {
        self.client_address
            .set_ip(node.membership().get_local_member().ipv4.into());
        self.has_exit_node = node.config().exit_node.is_some();
    }

    /// Starts a lookup of `host_name_or_address`, and appends any DNS queries to
    /// `outgoing_packets`. A name with no dot is treated as a member name.
    pub fn start_lookup(
        &mut self,
        now: Instant,
        host_name_or_address: &str,
        outgoing_packets: &mut VecDeque<Vec<u8>>,
    ) -> LookupStatus {
        if let Ok(address) = host_name_or_address.parse::<IpAddr>() {
            let address = Some(address.to_canonical()).filter(is_unicast);
            let addresses = address.map(|address| vec![address]);
            return LookupStatus::Done(addresses.ok_or(HostnameLookupError::InvalidHost));
        }
        if self.pending_lookups.len() >= MAX_PENDING_LOOKUPS {
            return LookupStatus::Done(Err(HostnameLookupError::TooManyLookups));
        }
        let qualified_name = if host_name_or_address.contains('.') {
            host_name_or_address
                .trim_end_matches('.')
                .to_ascii_lowercase()
        } else {
            format!("{host_name_or_address}.{}", self.mesh_domain)
        };
        let lookup_id = self.allocate_lookup_id();
        let build_packet = |family_index: u16| {
            let dns_query = dns::build_address_query(
                lookup_id + family_index,
                &qualified_name,
                QUERY_FAMILIES[usize::from(family_index)],
            )?;
            packet::build_udp_packet(self.client_address, self.server_address, &dns_query)
        };
        let [Some(a_query), Some(aaaa_query)] = [0, 1].map(build_packet) else {
            return LookupStatus::Done(Err(HostnameLookupError::InvalidHost));
        };
        let pending_lookup = PendingLookup {
            outgoing_query_packets: [a_query, aaaa_query],
            dns_responses: [None, None],
            is_mesh_name: qualified_name.ends_with(&format!(".{}", self.mesh_domain)),
            retransmit_at: now + DNS_RETRANSMIT_INTERVAL,
            expires_at: now + DNS_LOOKUP_TIMEOUT,
        };
        outgoing_packets.extend(pending_lookup.outgoing_query_packets.clone());
        self.next_timer_at
            .set_if_earlier(pending_lookup.retransmit_at);
        self.pending_lookups.insert(lookup_id, pending_lookup);
        LookupStatus::Pending(lookup_id)
    }

    fn allocate_lookup_id(&mut self) -> u16 {
        loop {
            self.last_lookup_id = self.last_lookup_id.wrapping_add(2);
            if !self.pending_lookups.contains_key(&self.last_lookup_id) {
                return self.last_lookup_id;
            }
        }
    }

    /// Handles the datagram if it is a DNS response from the node's resolver to this client.
    /// Returns whether it was one.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        local_address: SocketAddr,
        remote_address: SocketAddr,
        payload: &[u8],
    ) -> bool {
        let is_response = remote_address == self.server_address
            && local_address.port() == dns::USERSPACE_DNS_SOURCE_PORT;
        if is_response && let Some(query_id) = payload.first_chunk() {
            self.handle_response(now, u16::from_be_bytes(*query_id), payload);
        }
        is_response
    }

    fn handle_response(&mut self, now: Instant, query_id: u16, dns_response: &[u8]) {
        let (lookup_id, family_index) = (query_id & !1, usize::from(query_id & 1));
        let Some(pending_lookup) = self.pending_lookups.get_mut(&lookup_id) else {
            return;
        };
        pending_lookup.dns_responses[family_index]
            .get_or_insert_with(|| dns::parse_answer_addresses(dns_response));
        match &pending_lookup.dns_responses {
            [Some(_), Some(_)] => {
                let lookup_result = pending_lookup.get_result(self.has_exit_node);
                self.completed_lookups.push_back((lookup_id, lookup_result));
                self.pending_lookups.remove(&lookup_id);
            }
            [Some(Ok(addresses)), None] if !addresses.is_empty() => {
                pending_lookup
                    .expires_at
                    .set_if_earlier(now + AAAA_RESPONSE_TIMEOUT);
                self.next_timer_at.set_if_earlier(pending_lookup.expires_at);
            }
            _ => {}
        }
    }

    pub fn wake_at(&self) -> Instant {
        if self.completed_lookups.is_empty() {
            self.next_timer_at
        } else {
            Instant::ZERO
        }
    }

    /// Appends any retransmissions to `outgoing_packets`, and returns the next completed lookup.
    pub fn poll_completed_lookup(
        &mut self,
        now: Instant,
        outgoing_packets: &mut VecDeque<Vec<u8>>,
    ) -> Option<(u16, LookupResult)> {
        if self.next_timer_at <= now {
            self.next_timer_at = Instant::NEVER;
            self.pending_lookups.retain(|lookup_id, pending_lookup| {
                if pending_lookup.expires_at <= now {
                    let lookup_result = pending_lookup.get_result(self.has_exit_node);
                    self.completed_lookups
                        .push_back((*lookup_id, lookup_result));
                    return false;
                }
                if pending_lookup
                    .retransmit_at
                    .rearm_if_expired(now, DNS_RETRANSMIT_INTERVAL)
                {
                    let queries_and_responses = pending_lookup
                        .outgoing_query_packets
                        .iter()
                        .zip(&pending_lookup.dns_responses);
                    let pending_queries =
                        queries_and_responses.filter(|(_, response)| response.is_none());
                    outgoing_packets.extend(pending_queries.map(|(packet, _)| packet.clone()));
                }
                self.next_timer_at
                    .set_if_earlier(pending_lookup.retransmit_at.min(pending_lookup.expires_at));
                true
            });
        }
        self.completed_lookups.pop_front()
    }
}

impl PendingLookup {
    fn get_result(&self, has_exit_node: bool) -> LookupResult {
        let iter_responses = || self.dns_responses.iter().flatten();
        let resolved_addresses = iter_responses()
            .flatten()
            .flatten()
            .map(IpAddr::to_canonical);
        let resolved_addresses: Vec<IpAddr> = resolved_addresses.filter(is_unicast).collect();
        if !resolved_addresses.is_empty() {
            return Ok(resolved_addresses);
        }
        Err(
            match iter_responses().find_map(|dns_response| dns_response.as_ref().err()) {
                Some(ResponseCode::NameError) if self.is_mesh_name => {
                    HostnameLookupError::UnknownMember
                }
                Some(ResponseCode::NameError) => HostnameLookupError::UnknownName,
                Some(ResponseCode::Refused) if !has_exit_node => HostnameLookupError::NoExitNode,
                Some(response_code) => HostnameLookupError::QueryFailed(*response_code),
                None if iter_responses().count() < QUERY_FAMILIES.len() => {
                    HostnameLookupError::TimedOut
                }
                None => HostnameLookupError::NoAddress,
            },
        )
    }
}

fn is_unicast(address: &IpAddr) -> bool {
    !address.is_multicast() && !address.is_unspecified()
}

#[cfg(test)]
mod tests {
    use simple_dns::rdata::RData;
    use simple_dns::{CLASS, Packet, ResourceRecord};

    use super::*;

    const IPV4_UDP_HEADER_LENGTH: usize = 28;

    /// Runs a lookup in virtual time. `should_drop_query` receives the index of each query and
    /// decides whether it is lost. The other queries get an immediate response. Returns the result
    /// and the elapsed time.
    fn run_lookup(should_drop_query: impl Fn(usize) -> bool) -> (LookupResult, Duration) {
        let (client_address, server_address) = (
            SocketAddr::from(([10, 87, 0, 2], dns::USERSPACE_DNS_SOURCE_PORT)),
            SocketAddr::from(([10, 87, 0, 1], dns::DNS_PORT)),
        );
        let mut resolver = HostnameResolver {
            client_address,
            server_address,
            mesh_domain: "home.internal".to_owned(),
            has_exit_node: true,
            last_lookup_id: u16::MAX - 1,
            pending_lookups: BTreeMap::new(),
            completed_lookups: VecDeque::new(),
            next_timer_at: Instant::NEVER,
        };
        let (mut now, mut packets, mut query_count) = (Instant::ZERO, VecDeque::new(), 0);
        resolver.start_lookup(now, "example.org", &mut packets);
        loop {
            for packet in packets.drain(..) {
                if !should_drop_query(query_count) {
                    let dns_response = build_dns_response(&packet[IPV4_UDP_HEADER_LENGTH..]);
                    assert!(resolver.handle_datagram(
                        now,
                        client_address,
                        server_address,
                        &dns_response
                    ));
                }
                query_count += 1;
            }
            now = now.max(resolver.wake_at());
            if let Some((_, result)) = resolver.poll_completed_lookup(now, &mut packets) {
                assert!(resolver.pending_lookups.is_empty());
                return (result, now.duration_since(Instant::ZERO));
            }
        }
    }

    fn build_dns_response(dns_query: &[u8]) -> Vec<u8> {
        let mut dns_response = Packet::parse(dns_query).unwrap().into_reply();
        let dns_question = dns_response.questions[0].clone();
        let record_data = match get_test_ip_address(u16::from(dns_question.qtype) == 28) {
            IpAddr::V4(address) => RData::A(address.into()),
            IpAddr::V6(address) => RData::AAAA(address.into()),
        };
        dns_response.answers = vec![ResourceRecord::new(
            dns_question.qname,
            CLASS::IN,
            1,
            record_data,
        )];
        dns_response.build_bytes_vec().unwrap()
    }

    fn get_test_ip_address(is_ipv6: bool) -> IpAddr {
        let address_text = if is_ipv6 { "2001:db8::1" } else { "192.0.2.1" };
        address_text.parse().unwrap()
    }

    #[test]
    fn lost_queries_are_retransmitted_until_lookup_timeout() {
        let [ipv4, ipv6] = [false, true].map(get_test_ip_address);
        let ipv4_and_ipv6_result = Ok(vec![ipv4, ipv6]);
        assert_eq!(
            run_lookup(|_| false),
            (ipv4_and_ipv6_result.clone(), Duration::ZERO)
        );
        assert_eq!(
            run_lookup(|query_index| query_index == 0),
            (ipv4_and_ipv6_result, DNS_RETRANSMIT_INTERVAL)
        );
        assert_eq!(
            run_lookup(|query_index| query_index == 1),
            (Ok(vec![ipv4]), AAAA_RESPONSE_TIMEOUT)
        );
        assert_eq!(
            run_lookup(|_| true),
            (Err(HostnameLookupError::TimedOut), DNS_LOOKUP_TIMEOUT)
        );
    }
}
