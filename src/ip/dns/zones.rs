//! The zones for which the node is authoritative: `NETWORK.internal`, and the reverse zones of the
//! mesh's address ranges.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use simple_dns::rdata::{RData, SOA};
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord};

use super::build_empty_response;
use crate::roster::{Member, Roster};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// The TTL of the mesh's DNS records. It is short because a conflict between members can change a
/// name or an address.
const DNS_RECORD_TTL_SECONDS: u32 = 10;
/// How long a client may cache a negative response (RFC 2308). It is short because a member may
/// join at any time.
const NEGATIVE_TTL_SECONDS: u32 = 1;
const IPV4_DNS_LABEL_BITS: u8 = 8;
const IPV6_DNS_LABEL_BITS: u8 = 4;

pub fn format_mesh_domain(roster: &Roster) -> String {
    format!("{}.internal", roster.network_definition.name)
}

/// Returns the reverse zones that cover exactly the mesh's ranges. A range that does not end on a
/// label boundary needs several zones: a /20 has those of its sixteen /24s.
pub fn list_reverse_zones(roster: &Roster) -> Vec<String> {
    let zone_prefixes = roster.get_mesh_ranges().into_iter().flat_map(|mesh_range| {
        let subnets = mesh_range.subnets(get_zone_prefix_length(mesh_range));
        subnets.expect("a zone's prefix is at least as long as its range's")
    });
    zone_prefixes.map(format_reverse_name).collect()
}

/// Builds the authoritative response to a validated `dns_query`. Returns `None` if the queried name
/// is in no local zone.
pub(super) fn build_dns_response<'a>(
    dns_query: &Packet<'a>,
    roster: &Roster,
    local_node_id: NodeId,
) -> Option<Packet<'a>> {
    let dns_question = dns_query.questions.first()?;
    let name_labels: Vec<String> = dns_question
        .qname
        .as_bytes()
        .map(|name_label| String::from_utf8_lossy(name_label).to_ascii_lowercase())
        .collect();
    let name_labels: Vec<&str> = name_labels.iter().map(String::as_str).collect();
    let ZoneMatch {
        zone_name,
        mut dns_records,
    } = look_up_forward_zone(&name_labels, roster, local_node_id)
        .or_else(|| match_reverse_zone(&name_labels, roster))?;
    let dns_zone_name = build_owned_dns_name(&zone_name);
    let dns_server_name = build_owned_dns_name(&format_mesh_domain(roster));
    let soa_data = build_soa(dns_server_name.clone());
    if name_labels.len() == dns_zone_name.get_labels().len() {
        let apex_records = [soa_data.clone(), RData::NS(dns_server_name.into())];
        dns_records.get_or_insert_default().extend(apex_records);
    }

    let mut dns_response = build_empty_response(dns_query);
    let soa_record = ResourceRecord::new(dns_zone_name, CLASS::IN, NEGATIVE_TTL_SECONDS, soa_data);
    if !soa_record.match_qclass(dns_question.qclass) {
        *dns_response.rcode_mut() = RCODE::Refused;
        return Some(dns_response);
    }
    dns_response.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
    if dns_records.is_none() {
        *dns_response.rcode_mut() = RCODE::NameError;
    }
    dns_response.answers = dns_records
        .into_iter()
        .flatten()
        .filter(|record_data| {
            [QTYPE::ANY, record_data.type_code().into()].contains(&dns_question.qtype)
        })
        .map(|record_data| {
            ResourceRecord::new(
                dns_question.qname.clone(),
                CLASS::IN,
                DNS_RECORD_TTL_SECONDS,
                record_data,
            )
        })
        .collect();
    if dns_response.answers.is_empty() {
        dns_response.name_servers.push(soa_record);
    }
    Some(dns_response)
}

struct ZoneMatch {
    zone_name: String,
    /// The queried name's records, excluding those of a zone apex. `None` if the name does not
    /// exist.
    dns_records: Option<Vec<RData<'static>>>,
}

fn look_up_forward_zone(
    name_labels: &[&str],
    roster: &Roster,
    local_node_id: NodeId,
) -> Option<ZoneMatch> {
    let [host_labels @ .., network_label, "internal"] = name_labels else {
        return None;
    };
    if network_label.as_bytes() != roster.network_definition.name.as_bytes() {
        return None;
    }
    let member = match host_labels {
        [host_label] => host_label
            .parse()
            .ok()
            .and_then(|member_name| roster.find_active_member_by_name(&member_name)),
        _ => None,
    };
    let build_dns_record = |address| match address {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    };
    Some(ZoneMatch {
        zone_name: format_mesh_domain(roster),
        dns_records: member.map(|member| {
            list_member_addresses(member, roster, local_node_id)
                .map(build_dns_record)
                .collect()
        }),
    })
}

fn match_reverse_zone(name_labels: &[&str], roster: &Roster) -> Option<ZoneMatch> {
    let (prefix, is_whole_name) = parse_reverse_name(name_labels)?;
    let mesh_range = roster
        .get_mesh_ranges()
        .into_iter()
        .find(|mesh_range| mesh_range.contains(&prefix))?;
    let zone_prefix = IpNet::new_assert(prefix.addr(), get_zone_prefix_length(mesh_range));
    let is_in_prefix = |member: &&Member| {
        let member_addresses: [IpAddr; 2] = [
            member.ipv4.into(),
            roster.ipv6_prefix.to_node_address(member.id).into(),
        ];
        member_addresses
            .iter()
            .any(|address| prefix.contains(address))
    };
    let member = roster
        .iter_active_members()
        .find(is_in_prefix)
        .filter(|_| is_whole_name);
    // An empty non-terminal (a name that has only descendants) exists and has no records (RFC 8020,
    // 2).
    let dns_records = member.map(|member| {
        let member_fqdn =
            build_owned_dns_name(&format!("{}.{}", member.name, format_mesh_domain(roster)));
        let is_full_length_prefix = prefix.prefix_len() == prefix.max_prefix_len();
        Vec::from_iter(is_full_length_prefix.then(|| RData::PTR(member_fqdn.into())))
    });
    Some(ZoneMatch {
        zone_name: format_reverse_name(zone_prefix),
        dns_records,
    })
}

/// Returns the addresses to which the name of `member` resolves. The IPv6 address is omitted as
/// unusable if IPv6 is disabled on `member` or on the node `local_node_id`.
pub fn list_member_addresses(
    member: &Member,
    roster: &Roster,
    local_node_id: NodeId,
) -> impl Iterator<Item = IpAddr> + use<> {
    let is_ipv6_usable = [member.id, local_node_id].into_iter().all(|node_id| {
        let node_advertisement = roster.get_node_advertisement(node_id);
        !node_advertisement.is_some_and(|(_, node_advertisement)| {
            node_advertisement
                .features
                .contains(FeatureSet::IPV6_DISABLED)
        })
    });
    let member_ipv6_address =
        is_ipv6_usable.then(|| roster.ipv6_prefix.to_node_address(member.id).into());
    std::iter::once(member.ipv4.into()).chain(member_ipv6_address)
}

fn build_owned_dns_name(name_text: &str) -> Name<'static> {
    Name::new_unchecked(name_text).into_owned()
}

/// Builds an SOA record with the values for a locally served zone (RFC 6303, 3).
fn build_soa(dns_server_name: Name<'static>) -> RData<'static> {
    RData::SOA(SOA {
        mname: dns_server_name,
        rname: build_owned_dns_name("nobody.invalid"),
        serial: 1,
        refresh: 3600,
        retry: 1200,
        expire: 604_800,
        minimum: NEGATIVE_TTL_SECONDS,
    })
}

fn get_zone_prefix_length(mesh_range: IpNet) -> u8 {
    mesh_range.prefix_len().next_multiple_of(match mesh_range {
        IpNet::V4(_) => IPV4_DNS_LABEL_BITS,
        IpNet::V6(_) => IPV6_DNS_LABEL_BITS,
    })
}

/// Formats the reverse DNS name of `prefix`, whose length must be a whole number of labels.
fn format_reverse_name(prefix: IpNet) -> String {
    let (mut name_labels, label_bits, arpa_suffix): (Vec<String>, _, _) = match prefix.addr() {
        IpAddr::V4(address) => {
            let octets = address.octets().map(|octet| octet.to_string());
            (octets.into(), IPV4_DNS_LABEL_BITS, "in-addr.arpa")
        }
        IpAddr::V6(address) => {
            let hex_digits = format!("{:032x}", address.to_bits());
            let nibble_labels = hex_digits.chars().map(String::from);
            (nibble_labels.collect(), IPV6_DNS_LABEL_BITS, "ip6.arpa")
        }
    };
    name_labels.truncate((prefix.prefix_len() / label_bits).into());
    name_labels.reverse();
    format!("{}.{arpa_suffix}", name_labels.join("."))
}

/// Returns the longest prefix whose reverse name is a suffix of `name_labels`, and whether that
/// suffix is the whole name.
pub(super) fn parse_reverse_name(name_labels: &[&str]) -> Option<(IpNet, bool)> {
    let (address_labels, label_bits, address_bit_count) = match name_labels {
        [address_labels @ .., "in-addr", "arpa"] => (address_labels, IPV4_DNS_LABEL_BITS, 32),
        [address_labels @ .., "ip6", "arpa"] => (address_labels, IPV6_DNS_LABEL_BITS, 128),
        _ => return None,
    };
    let parse_label = |name_label: &&str| match label_bits {
        IPV4_DNS_LABEL_BITS => name_label
            .parse()
            .ok()
            .filter(|octet: &u8| octet.to_string() == *name_label),
        _ => u8::from_str_radix(name_label, 16)
            .ok()
            .filter(|_| name_label.len() == 1),
    };
    let (mut address_value, mut prefix_length) = (0u128, 0u8);
    let label_numeric_values = address_labels.iter().rev().map_while(parse_label);
    for label_numeric_value in label_numeric_values.take((address_bit_count / label_bits).into()) {
        prefix_length += label_bits;
        address_value |= u128::from(label_numeric_value) << (address_bit_count - prefix_length);
    }
    let address: IpAddr = match label_bits {
        IPV4_DNS_LABEL_BITS => Ipv4Addr::from_bits(address_value as u32).into(),
        _ => Ipv6Addr::from_bits(address_value).into(),
    };
    let are_all_labels_parsed = usize::from(prefix_length / label_bits) == address_labels.len();
    Some((
        IpNet::new_assert(address, prefix_length),
        are_all_labels_parsed,
    ))
}
