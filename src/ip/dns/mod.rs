//! Building and classification of DNS messages. The mesh's authoritative zones are in [`zones`].
//!
//! A forwarded response is never parsed past its header, so every record type passes unchanged.

mod hosts;
#[cfg(test)]
mod tests;
mod zones;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use simple_dns::rdata::{OPT, RData};
use simple_dns::{
    CLASS, Name, OPCODE, Packet, PacketFlag, QTYPE, Question, ResourceRecord, TYPE, header_buffer,
};

pub use hosts::HostsTable;
pub use simple_dns::RCODE as ResponseCode;
pub use zones::{format_mesh_domain, list_member_addresses, list_reverse_zones};

use crate::roster::Roster;
use crate::wire::NodeId;

pub const DNS_PORT: u16 = 53;
/// The source port of DNS queries that the userspace network stack originates. The responses to
/// these queries cross no network interface, so they are never truncated.
pub const USERSPACE_DNS_SOURCE_PORT: u16 = 32_767;
const DNS_HEADER_LEN: usize = 12;
/// The maximum UDP payload size of a DNS client without EDNS (RFC 1035, 4.2.1).
const MIN_UDP_PAYLOAD_SIZE: u16 = 512;
/// The EDNS UDP payload size that local responses advertise. It fits the minimum IPv6 MTU.
const ADVERTISED_UDP_PAYLOAD_SIZE: u16 = 1232;

/// The action to take for a message that was sent to the node's DNS resolver.
#[derive(Debug, PartialEq, Eq)]
pub enum DnsQueryAction {
    Respond(Vec<u8>),
    /// The message is a valid query for a name outside the mesh's zones.
    Forward,
    /// The message is a response, or is shorter than a DNS header.
    Discard,
}

pub fn classify_query(
    dns_message: &[u8],
    roster: &Roster,
    local_node_id: NodeId,
) -> DnsQueryAction {
    let dns_response = match validate_dns_query(dns_message) {
        Ok(dns_query) => match zones::build_dns_response(&dns_query, roster, local_node_id) {
            Some(response) => response.build_bytes_vec_compressed().ok(),
            None => return DnsQueryAction::Forward,
        },
        Err(response_code) => build_dns_error_response(dns_message, response_code),
    };
    dns_response.map_or(DnsQueryAction::Discard, DnsQueryAction::Respond)
}

/// Whether an exit node may forward the DNS `dns_message` to its upstream resolver.
pub fn is_forwardable_dns_message(dns_message: &[u8]) -> bool {
    validate_dns_query(dns_message).is_ok()
}

/// Accepts a standard query with one question. Updates and zone transfers are rejected, because
/// they would reach the exit node's resolver from an address that the resolver trusts.
fn validate_dns_query(dns_message: &[u8]) -> Result<Packet<'_>, ResponseCode> {
    if header_buffer::opcode(dns_message)
        .is_ok_and(|dns_opcode| dns_opcode != OPCODE::StandardQuery)
    {
        return Err(ResponseCode::NotImplemented);
    }
    let dns_query = Packet::parse(dns_message).map_err(|_| ResponseCode::FormatError)?;
    match &dns_query.questions[..] {
        _ if dns_query.has_flags(PacketFlag::RESPONSE) => Err(ResponseCode::FormatError),
        // An unsupported EDNS version gets BADVERS (RFC 6891, 6.1.3).
        _ if dns_query
            .opt()
            .is_some_and(|edns_record| edns_record.version != 0) =>
        {
            Err(ResponseCode::BADVERS)
        }
        [dns_question] if matches!(dns_question.qtype, QTYPE::AXFR | QTYPE::IXFR) => {
            Err(ResponseCode::Refused)
        }
        [_] => Ok(dns_query),
        _ => Err(ResponseCode::FormatError),
    }
}

/// Builds an error response to `query_bytes` with `response_code`. Returns `None` if `query_bytes`
/// is itself a response, or is shorter than a DNS header.
pub fn build_dns_error_response(
    query_bytes: &[u8],
    response_code: ResponseCode,
) -> Option<Vec<u8>> {
    if query_bytes.len() < DNS_HEADER_LEN || has_dns_flag(query_bytes, PacketFlag::RESPONSE) {
        return None;
    }
    let mut dns_response = match Packet::parse(query_bytes) {
        Ok(dns_query) => build_empty_response(&dns_query),
        Err(_) => Packet::new_reply(header_buffer::id(query_bytes).ok()?),
    };
    *dns_response.opcode_mut() = header_buffer::opcode(query_bytes).ok()?;
    *dns_response.rcode_mut() = response_code;
    dns_response.build_bytes_vec().ok()
}

/// Builds a replacement for `dns_response` with no records and the TC flag set, so that the client
/// retries over TCP.
pub fn truncate_response(query_bytes: &[u8], dns_response: &[u8]) -> Option<Vec<u8>> {
    let mut truncated_response = build_empty_response(&Packet::parse(query_bytes).ok()?);
    *truncated_response.rcode_mut() = get_response_code(dns_response)?;
    truncated_response.set_flags(PacketFlag::TRUNCATION);
    truncated_response.build_bytes_vec().ok()
}

/// Builds a response with the question of `dns_query`, no records and the code NOERROR.
fn build_empty_response<'a>(dns_query: &Packet<'a>) -> Packet<'a> {
    let mut dns_response = Packet::new_reply(dns_query.id());
    dns_response.set_flags(PacketFlag::RECURSION_AVAILABLE);
    for dns_header_flag in [PacketFlag::RECURSION_DESIRED, PacketFlag::CHECKING_DISABLED] {
        if dns_query.has_flags(dns_header_flag) {
            dns_response.set_flags(dns_header_flag);
        }
    }
    dns_response
        .questions
        .extend(dns_query.questions.first().cloned());
    *dns_response.opt_mut() = dns_query.opt().map(|query_edns| {
        let mut response_edns = OPT {
            opt_codes: Vec::new(),
            udp_packet_size: ADVERTISED_UDP_PAYLOAD_SIZE,
            version: 0,
            flags: 0,
        };
        // The DNSSEC OK bit is copied from the query (RFC 3225, 3).
        response_edns.set_dnssec_ok(query_edns.dnssec_ok());
        response_edns
    });
    dns_response
}

fn has_dns_flag(dns_message: &[u8], dns_header_flag: PacketFlag) -> bool {
    header_buffer::has_flags(dns_message, dns_header_flag).unwrap_or(false)
}

pub fn is_truncated(dns_response: &[u8]) -> bool {
    has_dns_flag(dns_response, PacketFlag::TRUNCATION)
}

/// Whether `dns_message` is a response with the id of `query_bytes`.
pub fn is_response_to_query(query_bytes: &[u8], dns_message: &[u8]) -> bool {
    dns_message.len() >= DNS_HEADER_LEN
        && has_dns_flag(dns_message, PacketFlag::RESPONSE)
        && query_bytes.starts_with(&dns_message[..2])
}

pub fn get_response_code(dns_response: &[u8]) -> Option<ResponseCode> {
    header_buffer::rcode(dns_response).ok()
}

/// Returns the size of the largest response that the sender of `query_bytes` accepts over UDP.
pub fn get_max_udp_payload_size(query_bytes: &[u8]) -> usize {
    let dns_query = Packet::parse(query_bytes).ok();
    let edns_udp_payload_size =
        dns_query.and_then(|dns_query| Some(dns_query.opt()?.udp_packet_size));
    edns_udp_payload_size
        .unwrap_or(0)
        .max(MIN_UDP_PAYLOAD_SIZE)
        .into()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DnsAddressFamily {
    V4,
    V6,
}

/// Builds an A or AAAA query for `host`. Returns `None` if `host` is not a valid domain name.
pub fn build_address_query(
    query_id: u16,
    hostname: &str,
    address_family: DnsAddressFamily,
) -> Option<Vec<u8>> {
    let record_type = match address_family {
        DnsAddressFamily::V4 => TYPE::A,
        DnsAddressFamily::V6 => TYPE::AAAA,
    };
    let domain_name = Name::new(hostname).ok()?;
    let mut dns_query = Packet::new_query(query_id);
    dns_query.set_flags(PacketFlag::RECURSION_DESIRED);
    dns_query.questions = vec![Question::new(
        domain_name,
        record_type.into(),
        CLASS::IN.into(),
        false,
    )];
    dns_query.build_bytes_vec().ok()
}

/// Returns the addresses in the answer section of `dns_response`, or its response code if that is
/// not NOERROR.
pub fn parse_answer_addresses(dns_response: &[u8]) -> Result<Vec<IpAddr>, ResponseCode> {
    let dns_response = Packet::parse(dns_response).map_err(|_| ResponseCode::FormatError)?;
    let extract_answer_address = |answer_record: &ResourceRecord<'_>| match &answer_record.rdata {
        RData::A(a_record) => Some(Ipv4Addr::from(a_record.address).into()),
        RData::AAAA(aaaa_record) => Some(Ipv6Addr::from(aaaa_record.address).into()),
        _ => None,
    };
    match dns_response.rcode() {
        ResponseCode::NoError => Ok(dns_response
            .answers
            .iter()
            .filter_map(extract_answer_address)
            .collect()),
        response_code => Err(response_code),
    }
}
