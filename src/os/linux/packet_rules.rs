//! Stateless packet filter rules, and their translation to nftables and to classic BPF.
//!
//! Both forms are installed. nftables covers interfaces that appear later, and the BPF program, as
//! a tc filter, survives a firewall reload and needs no `nft`.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use libc::{
    BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JSET, BPF_K, BPF_LD,
    BPF_LDX, BPF_MSH, BPF_W, SKF_AD_MARK, SKF_AD_OFF, SKF_AD_PROTOCOL,
};

use super::bpf::{BpfAssembler, BpfLabel};

pub const TCP: u8 = libc::IPPROTO_TCP as u8;
pub const UDP: u8 = libc::IPPROTO_UDP as u8;
pub const ICMP: u8 = libc::IPPROTO_ICMP as u8;
pub const ICMPV6: u8 = libc::IPPROTO_ICMPV6 as u8;
/// The tc verdict `TC_ACT_UNSPEC`, after which the interface's other filters still run.
pub const TC_CONTINUE: i32 = -1;
/// The tc verdict `TC_ACT_SHOT`, which drops the packet.
pub const TC_DROP: i32 = 2;
const IPV6_HEADER_BYTES: i32 = 40;

/// A set of addresses, defined by longest-prefix match: an address is in the set if its longest
/// matching entry is `true`.
#[derive(Clone)]
pub struct AddressSet {
    /// Each prefix and whether it is included, longest prefix first.
    prefix_entries: Vec<(IpNet, bool)>,
}

impl AddressSet {
    pub fn new(prefix_entries: impl IntoIterator<Item = (IpNet, bool)>) -> Self {
        // Prefixes are truncated because `to_disjoint_prefixes` would not terminate on a prefix
        // with host bits.
        let prefix_entries = prefix_entries.into_iter();
        let mut sorted_entries: Vec<_> = prefix_entries
            .map(|(prefix, is_included)| (prefix.trunc(), is_included))
            .collect();
        sorted_entries.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        let is_prefix_covered = |prefix: &IpNet| {
            sorted_entries.iter().any(|(covering_prefix, is_included)| {
                *is_included && covering_prefix.contains(prefix)
            })
        };
        let retained_prefix_entries = sorted_entries
            .iter()
            .filter(|(prefix, is_included)| *is_included || is_prefix_covered(prefix));
        Self {
            prefix_entries: retained_prefix_entries.copied().collect(),
        }
    }

    pub fn from_prefixes(prefixes: impl IntoIterator<Item = IpNet>) -> Self {
        Self::new(prefixes.into_iter().map(|prefix| (prefix, true)))
    }

    /// Creates the set of all addresses outside `prefixes`.
    pub fn from_complement(prefixes: &[IpNet]) -> Self {
        let default_prefixes = ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse);
        let excluded_entries = prefixes.iter().map(|prefix| (*prefix, false));
        Self::new(excluded_entries.chain(default_prefixes.map(|prefix| (prefix, true))))
    }

    fn list_entries(&self, is_ipv6: bool) -> impl DoubleEndedIterator<Item = (IpNet, bool)> {
        let prefix_entries = self.prefix_entries.iter().copied();
        prefix_entries.filter(move |(prefix, _)| prefix.addr().is_ipv6() == is_ipv6)
    }

    /// Returns the set's addresses of one family as disjoint prefixes.
    fn to_disjoint_prefixes(&self, is_ipv6: bool) -> Vec<IpNet> {
        let mut prefixes: Vec<IpNet> = Vec::new();
        for (prefix, is_included) in self.list_entries(is_ipv6).rev() {
            let covering_index = prefixes
                .iter()
                .position(|included_prefix| included_prefix.contains(&prefix));
            match (covering_index, is_included) {
                (None, true) => prefixes.push(prefix),
                (Some(supernet_index), false) => {
                    let mut remaining_supernet = prefixes.swap_remove(supernet_index);
                    while remaining_supernet != prefix {
                        let subnets = remaining_supernet
                            .subnets(remaining_supernet.prefix_len() + 1)
                            .into_iter()
                            .flatten();
                        for subnet in subnets {
                            if subnet.contains(&prefix) {
                                remaining_supernet = subnet
                            } else {
                                prefixes.push(subnet)
                            }
                        }
                    }
                }
                _ => {}
            }
        }
        prefixes
    }
}

#[derive(Clone)]
pub enum PacketRuleCondition {
    Source(AddressSet),
    Destination(AddressSet),
    Protocol(u8),
    /// Matches the source port. This condition must follow a `Protocol` condition of TCP or UDP.
    SourcePort(u16),
    /// Matches a range of destination ports. This condition must follow a `Protocol` condition of
    /// TCP or UDP.
    DestinationPorts(RangeInclusive<u16>),
    /// Matches a range of ICMPv6 types. This condition must follow a `Protocol` condition of
    /// ICMPv6.
    Icmpv6Types(RangeInclusive<u8>),
    Mark {
        value: u32,
        mask: u32,
    },
}

impl PacketRuleCondition {
    fn get_addresses(&self) -> Option<&AddressSet> {
        match self {
            Self::Source(address_set) | Self::Destination(address_set) => Some(address_set),
            _ => None,
        }
    }

    /// Returns the condition as an nftables expression, or `None` if no packet of this address
    /// family can satisfy it.
    fn to_nftables(&self, is_ipv6: bool) -> Option<String> {
        let format_address_set_match =
            |packet_header_field_name: &str, address_set: &AddressSet| {
                let nft_family_keyword = if is_ipv6 { "ip6" } else { "ip" };
                let prefixes = address_set.to_disjoint_prefixes(is_ipv6);
                let set_elements: Vec<String> = prefixes.iter().map(IpNet::to_string).collect();
                (!set_elements.is_empty()).then(|| {
                    format!(
                        "{nft_family_keyword} {packet_header_field_name} {{ {} }}",
                        set_elements.join(", ")
                    )
                })
            };
        let format_nft_range = |range_start: u16, range_end: u16| {
            if range_start == range_end {
                range_start.to_string()
            } else {
                format!("{range_start}-{range_end}")
            }
        };
        Some(match self {
            Self::Source(address_set) => format_address_set_match("saddr", address_set)?,
            Self::Destination(address_set) => format_address_set_match("daddr", address_set)?,
            Self::Protocol(protocol_number) => format!("meta l4proto {protocol_number}"),
            Self::SourcePort(port) => format!("th sport {port}"),
            Self::DestinationPorts(port_range) => {
                format!(
                    "th dport {}",
                    format_nft_range(*port_range.start(), *port_range.end())
                )
            }
            Self::Icmpv6Types(type_range) => {
                let icmp_type_range_text =
                    format_nft_range((*type_range.start()).into(), (*type_range.end()).into());
                format!("icmpv6 type {icmp_type_range_text}")
            }
            Self::Mark {
                value: mark_value,
                mask: mark_mask,
            } => format!("meta mark & {mark_mask} == {mark_value}"),
        })
    }
}

/// A stateless filter rule. The first rule whose conditions all match decides the verdict, and a
/// packet that matches none is accepted.
#[derive(Clone)]
pub struct PacketRule {
    match_conditions: Vec<PacketRuleCondition>,
    is_accept: bool,
}

impl PacketRule {
    pub fn accept(match_conditions: impl Into<Vec<PacketRuleCondition>>) -> Self {
        Self {
            match_conditions: match_conditions.into(),
            is_accept: true,
        }
    }

    pub fn drop(match_conditions: impl Into<Vec<PacketRuleCondition>>) -> Self {
        Self {
            match_conditions: match_conditions.into(),
            is_accept: false,
        }
    }

    fn list_address_sets(&self) -> impl Iterator<Item = &AddressSet> {
        self.match_conditions
            .iter()
            .filter_map(PacketRuleCondition::get_addresses)
    }
}

/// Formats `packet_rules` as the lines of a chain in an `inet` table.
pub fn format_nftables_rules(packet_rules: &[PacketRule]) -> String {
    let mut chain_text = String::new();
    for packet_rule in packet_rules {
        let family_count = 1 + usize::from(packet_rule.list_address_sets().next().is_some());
        for is_ipv6 in [false, true].into_iter().take(family_count) {
            let match_conditions = packet_rule.match_conditions.iter();
            let nft_expressions: Option<Vec<String>> = match_conditions
                .map(|match_condition| match_condition.to_nftables(is_ipv6))
                .collect();
            if let Some(nft_expressions) = nft_expressions {
                let verdict_keyword = if packet_rule.is_accept {
                    "accept"
                } else {
                    "drop"
                };
                chain_text += &format!("{} {verdict_keyword}\n", nft_expressions.join(" "));
            }
        }
    }
    chain_text
}

/// Appends a direct-action tc classifier for packets whose IP header is at `ip_header_offset`.
pub fn assemble_classifier(
    bpf_assembler: &mut BpfAssembler,
    packet_rules: &[PacketRule],
    ip_header_offset: i32,
) {
    for (ether_type, is_ipv6) in [(libc::ETH_P_IP, false), (libc::ETH_P_IPV6, true)] {
        let next_family_jump_label = bpf_assembler.create_label();
        bpf_assembler.emit_load(BPF_W, SKF_AD_OFF + SKF_AD_PROTOCOL);
        bpf_assembler.emit_jump_unless(BPF_JEQ, ether_type.cast_unsigned(), next_family_jump_label);
        let can_rule_match = |packet_rule: &&PacketRule| {
            packet_rule
                .list_address_sets()
                .all(|address_set| address_set.list_entries(is_ipv6).next().is_some())
        };
        for packet_rule in packet_rules.iter().filter(can_rule_match) {
            let mut rule_compiler = BpfRuleCompiler {
                mismatch_label: bpf_assembler.create_label(),
                bpf_assembler,
                ip_header_offset,
                is_ipv6,
            };
            for match_condition in &packet_rule.match_conditions {
                rule_compiler.compile_condition(match_condition);
            }
            let mismatch_jump_label = rule_compiler.mismatch_label;
            bpf_assembler.emit_return(if packet_rule.is_accept {
                TC_CONTINUE
            } else {
                TC_DROP
            });
            bpf_assembler.bind_label(mismatch_jump_label);
        }
        bpf_assembler.bind_label(next_family_jump_label);
    }
    bpf_assembler.emit_return(TC_CONTINUE);
}

struct BpfRuleCompiler<'a> {
    bpf_assembler: &'a mut BpfAssembler,
    /// The label of the next rule, to which a failed condition jumps.
    mismatch_label: BpfLabel,
    ip_header_offset: i32,
    is_ipv6: bool,
}

impl BpfRuleCompiler<'_> {
    /// Returns the packet offset of a field that is at `ipv4_offset` or `ipv6_field_offset` in the
    /// IP header.
    fn get_field_offset(&self, ipv4_offset: i32, ipv6_field_offset: i32) -> i32 {
        self.ip_header_offset
            + if self.is_ipv6 {
                ipv6_field_offset
            } else {
                ipv4_offset
            }
    }

    fn compile_condition(&mut self, match_condition: &PacketRuleCondition) {
        match match_condition {
            PacketRuleCondition::Source(address_set) => {
                self.compile_addresses(self.get_field_offset(12, 8), address_set);
            }
            PacketRuleCondition::Destination(address_set) => {
                self.compile_addresses(self.get_field_offset(16, 24), address_set);
            }
            PacketRuleCondition::Protocol(protocol_number) => {
                self.bpf_assembler
                    .emit_load(BPF_B, self.get_field_offset(9, 6));
                self.bpf_assembler.emit_jump_unless(
                    BPF_JEQ,
                    (*protocol_number).into(),
                    self.mismatch_label,
                );
            }
            PacketRuleCondition::SourcePort(port) => {
                self.compile_transport_field(BPF_H, 0, *port, *port)
            }
            PacketRuleCondition::DestinationPorts(port_range) => {
                self.compile_transport_field(BPF_H, 2, *port_range.start(), *port_range.end());
            }
            PacketRuleCondition::Icmpv6Types(type_range) => {
                let [min_type, max_type] = [*type_range.start(), *type_range.end()].map(u16::from);
                self.compile_transport_field(BPF_B, 0, min_type, max_type);
            }
            PacketRuleCondition::Mark {
                value: mark_value,
                mask: mark_mask,
            } => {
                self.bpf_assembler
                    .emit_load(BPF_W, SKF_AD_OFF + SKF_AD_MARK);
                self.bpf_assembler
                    .emit_instruction(BPF_ALU | BPF_AND | BPF_K, *mark_mask);
                self.bpf_assembler
                    .emit_jump_unless(BPF_JEQ, *mark_value, self.mismatch_label);
            }
        }
    }

    fn compile_transport_field(
        &mut self,
        load_size: u32,
        transport_field_offset: i32,
        min_value: u16,
        max_value: u16,
    ) {
        let bpf_assembler = &mut *self.bpf_assembler;
        if self.is_ipv6 {
            bpf_assembler.emit_load(
                load_size,
                self.ip_header_offset + IPV6_HEADER_BYTES + transport_field_offset,
            );
        } else {
            // A fragment with a non-zero offset has no transport header.
            bpf_assembler.emit_load(BPF_H, self.ip_header_offset + 6);
            bpf_assembler.emit_jump_if(BPF_JSET, 0x1fff, self.mismatch_label);
            bpf_assembler.emit_instruction(
                BPF_LDX | BPF_B | BPF_MSH,
                self.ip_header_offset.cast_unsigned(),
            );
            let indexed_load_offset = self.ip_header_offset + transport_field_offset;
            bpf_assembler.emit_instruction(
                BPF_LD | load_size | BPF_IND,
                indexed_load_offset.cast_unsigned(),
            );
        }
        bpf_assembler.emit_jump_unless(BPF_JGE, min_value.into(), self.mismatch_label);
        bpf_assembler.emit_jump_if(BPF_JGT, max_value.into(), self.mismatch_label);
    }

    fn compile_addresses(&mut self, address_field_offset: i32, address_set: &AddressSet) {
        let split_into_u32_words = |address: IpAddr| match address {
            IpAddr::V4(address) => vec![address.to_bits()],
            IpAddr::V6(address) => {
                let octets = address.octets();
                let address_words = octets.as_chunks().0.iter();
                address_words
                    .map(|word_bytes| u32::from_be_bytes(*word_bytes))
                    .collect()
            }
        };
        let bpf_assembler = &mut *self.bpf_assembler;
        let match_jump_label = bpf_assembler.create_label();
        for (prefix, is_included) in address_set.list_entries(self.is_ipv6) {
            let next_entry_jump_label = bpf_assembler.create_label();
            let address_words = split_into_u32_words(prefix.network()).into_iter();
            let word_mask_pairs = address_words.zip(split_into_u32_words(prefix.netmask()));
            for (word_offset, (address_word, mask_word)) in
                (address_field_offset..).step_by(4).zip(word_mask_pairs)
            {
                if mask_word == 0 {
                    break;
                }
                bpf_assembler.emit_load(BPF_W, word_offset);
                if mask_word != u32::MAX {
                    bpf_assembler.emit_instruction(BPF_ALU | BPF_AND | BPF_K, mask_word);
                }
                bpf_assembler.emit_jump_unless(BPF_JEQ, address_word, next_entry_jump_label);
            }
            bpf_assembler.emit_jump(if is_included {
                match_jump_label
            } else {
                self.mismatch_label
            });
            bpf_assembler.bind_label(next_entry_jump_label);
        }
        bpf_assembler.emit_jump(self.mismatch_label);
        bpf_assembler.bind_label(match_jump_label);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn host_bits_of_excluded_prefix_are_ignored() {
        let list_complement_prefixes = |prefix: &str| {
            AddressSet::from_complement(&[prefix.parse().unwrap()]).to_disjoint_prefixes(false)
        };
        assert_eq!(
            list_complement_prefixes("10.0.0.9/24"),
            list_complement_prefixes("10.0.0.0/24")
        );
    }

    proptest! {
        #[test]
        fn disjoint_prefixes_preserve_longest_prefix_match(
            entries in proptest::collection::btree_map(
                (any::<u8>(), 24..=32_u8).prop_map(|(octet, length)| {
                    IpNet::new_assert([10, 0, 0, octet].into(), length).trunc()
                }),
                any::<bool>(),
                0..12,
            ),
        ) {
            let prefixes = AddressSet::new(entries.clone()).to_disjoint_prefixes(false);
            for address in (0..=255).map(|octet| IpAddr::from([10, 0, 0, octet])) {
                let covering_entries = entries.iter().filter(|(prefix, _)| prefix.contains(&address));
                let longest_match = covering_entries.max_by_key(|(prefix, _)| prefix.prefix_len());
                let expected = longest_match.is_some_and(|(_, is_included)| *is_included);
                let match_count = prefixes.iter().filter(|prefix| prefix.contains(&address)).count();
                prop_assert_eq!(match_count, usize::from(expected));
            }
        }
    }
}
