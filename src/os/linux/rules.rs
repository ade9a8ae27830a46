//! The policy routing rules that select the node's routing tables.
//!
//! The rules occupy one block of priorities. Traffic that the block does not match continues to the
//! host's later rules, so the node's underlay datagrams stay inside any other VPN. Such a VPN often
//! puts its rules before all others, and the block then moves before those.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::Handle;
use rtnetlink::packet_route::rule::{
    RuleAction, RuleAttribute, RuleFlags, RuleMessage, RulePortRange, RuleUidRange,
};
use rtnetlink::packet_route::{AddressFamily, IpProtocol};

use super::netlink::{
    HOPVINE_ROUTE_PROTOCOL, LIMITED_BROADCAST_PREFIX, LOCAL_TABLE_ID, MAIN_TABLE_ID, RoutingSlot,
    ignore_benign_errors,
};
use crate::os::HostPlan;

/// The fwmark bit for replies on a connection that did not arrive through the tunnel.
pub const REPLY_FWMARK: u32 = 0x0200_0000;
/// The fwmark bit for the tunnel's underlay traffic. The daemon sets it on its UDP and TCP sockets.
pub const UNDERLAY_FWMARK: u32 = 0x0400_0000;
/// The fwmark that `wg-quick` sets on its datagrams when it takes over the default route.
const WG_QUICK_FWMARK: u32 = 51_820;
const PRIORITY_BLOCK_SIZE: u32 = 16;
const MAX_OTHER_VPN_FWMARKS: usize = 16;
const DHCP_PORTS: RulePortRange = RulePortRange::new(67, 68);
const RULE_PRIORITY_WARNING: &str = "another VPN's routing rule leaves no free priority before it, so subnets and the exit node are unreachable. Find it with `ip rule`, and give it a priority of 100 or more";

/// Returns the fwmarks, with their masks, of the underlay datagrams of this tunnel and of other
/// VPNs.
///
/// With an exit node, the fwmark of `wg-quick` is listed even before the `wg-quick` rule exists.
/// Otherwise WireGuard's first datagrams would enter this tunnel, this tunnel's datagrams would
/// enter the WireGuard tunnel, and both tunnels would stall.
pub(super) fn list_underlay_fwmarks(host_plan: &HostPlan) -> BTreeSet<(u32, u32)> {
    let mut underlay_fwmarks = host_plan.other_vpn_marks.clone();
    underlay_fwmarks.insert((UNDERLAY_FWMARK, UNDERLAY_FWMARK));
    if host_plan.uses_exit_node {
        underlay_fwmarks.insert((WG_QUICK_FWMARK, u32::MAX));
    }
    underlay_fwmarks
}

/// The offset of each kind of rule within the node's block of priorities.
#[derive(Clone, Copy)]
enum RulePriorityOffset {
    /// Skips the block for the underlay datagrams of this or another tunnel, which are identified
    /// by fwmark, for DHCP, and for packets that a gateway forwards from the tunnel.
    BypassUnderlay,
    /// Routes DNS traffic to the exit node regardless of its destination, if an exit node is in
    /// use.
    DnsToExitNode,
    /// Looks up the node's routing table. This rule takes precedence over the host's routes,
    /// including routes that are added while no daemon runs.
    NodeTableLookup,
    /// Looks up the main routing table's non-default routes for specific destinations.
    MainTableLookup,
    /// Routes packets to the exit node if they have the mesh address as their source, or no source
    /// address yet.
    MeshSourcesToExitNode,
    /// Bypasses the exit node for packets that the host sends from a non-mesh address, so that
    /// replies return by the path on which the request arrived and reverse-path checks pass. The
    /// kill switch drops such packets unless they are replies.
    BypassReplies,
    ExitTableLookup,
    /// A no-op rule that is the target of the skip rules. Its table id identifies the node that
    /// owns the block.
    BlockEnd,
}

struct RoutingRule {
    rule_action: RuleAction,
    source_prefix_len: u8,
    destination_prefix_len: u8,
    rule_attributes: Vec<RuleAttribute>,
}

impl RoutingRule {
    fn matches_installed(&self, installed_rule: &RuleMessage) -> bool {
        let rule_header = &installed_rule.header;
        // The kernel lists some attributes that were never set, but none of these selectors.
        let is_rule_selector_attribute = |rule_attribute: &&RuleAttribute| {
            matches!(
                rule_attribute,
                RuleAttribute::IpProtocol(_)
                    | RuleAttribute::IifName(_)
                    | RuleAttribute::FwMark(_)
                    | RuleAttribute::SourcePortRange(_)
                    | RuleAttribute::DestinationPortRange(_)
            )
        };
        (rule_header.action, rule_header.src_len, rule_header.dst_len)
            == (
                self.rule_action,
                self.source_prefix_len,
                self.destination_prefix_len,
            )
            && self
                .rule_attributes
                .iter()
                .all(|rule_attribute| installed_rule.attributes.contains(rule_attribute))
            && self
                .rule_attributes
                .iter()
                .filter(is_rule_selector_attribute)
                .count()
                == installed_rule
                    .attributes
                    .iter()
                    .filter(is_rule_selector_attribute)
                    .count()
    }

    fn with_attribute(mut self, rule_attribute: RuleAttribute) -> Self {
        self.rule_attributes.push(rule_attribute);
        self
    }

    fn with_source(mut self, prefix: IpNet) -> Self {
        self.source_prefix_len = prefix.prefix_len();
        self.with_attribute(RuleAttribute::Source(prefix.addr()))
    }

    fn with_destination(mut self, prefix: IpNet) -> Self {
        self.destination_prefix_len = prefix.prefix_len();
        self.with_attribute(RuleAttribute::Destination(prefix.addr()))
    }

    fn with_fwmark(self, fwmark: u32, fwmark_mask: u32) -> Self {
        self.with_attribute(RuleAttribute::FwMark(fwmark))
            .with_attribute(RuleAttribute::FwMask(fwmark_mask))
    }
}

/// The node's block of rule priorities for one address family.
struct RulePriorityBlock {
    first_priority: u32,
    is_ipv6: bool,
    routing_slot: RoutingSlot,
    /// Whether another rule sends all traffic to another VPN.
    has_other_vpn: bool,
    /// Whether the tunnel interface exists and carries this address family.
    has_tunnel: bool,
}

impl RulePriorityBlock {
    fn build_rule(
        &self,
        rule_priority_offset: RulePriorityOffset,
        rule_action: RuleAction,
    ) -> RoutingRule {
        let priority_attribute =
            RuleAttribute::Priority(self.first_priority + rule_priority_offset as u32);
        RoutingRule {
            rule_action,
            source_prefix_len: 0,
            destination_prefix_len: 0,
            rule_attributes: vec![
                priority_attribute,
                RuleAttribute::Protocol(HOPVINE_ROUTE_PROTOCOL),
            ],
        }
    }

    fn build_lookup_rule(
        &self,
        rule_priority_offset: RulePriorityOffset,
        route_table_id: u32,
    ) -> RoutingRule {
        self.build_rule(rule_priority_offset, RuleAction::ToTable)
            .with_attribute(RuleAttribute::Table(route_table_id))
    }

    fn build_skip_rule(&self, rule_priority_offset: RulePriorityOffset) -> RoutingRule {
        self.build_rule(rule_priority_offset, RuleAction::Goto)
            .with_attribute(RuleAttribute::Goto(
                self.first_priority + RulePriorityOffset::BlockEnd as u32,
            ))
    }

    fn filter_prefixes_by_family<'a>(
        &self,
        prefixes: impl IntoIterator<Item = &'a IpNet>,
    ) -> Vec<IpNet> {
        let all_prefixes = prefixes.into_iter().copied();
        all_prefixes
            .filter(|prefix| prefix.addr().is_ipv6() == self.is_ipv6)
            .collect()
    }

    fn build_rules(&self, host_plan: &HostPlan) -> Vec<RoutingRule> {
        if host_plan.mesh.mesh_ranges.is_empty() {
            return Vec::new();
        }
        let to_port_range = |port| RulePortRange::new(port, port);
        let udp_rule_attribute = RuleAttribute::IpProtocol(IpProtocol::Udp);
        let build_udp_skip_rule = |source_port| {
            self.build_skip_rule(RulePriorityOffset::BypassUnderlay)
                .with_attribute(RuleAttribute::IifName("lo".to_owned()))
                .with_attribute(udp_rule_attribute.clone())
                .with_attribute(RuleAttribute::SourcePortRange(to_port_range(source_port)))
        };
        // The kernel includes ports in its reverse-path lookups only if some rule without `iif lo`
        // matches a protocol. The end rule matches UDP for that reason alone.
        let block_end_rule = self
            .build_rule(RulePriorityOffset::BlockEnd, RuleAction::Nop)
            .with_attribute(RuleAttribute::Table(self.routing_slot.get_table_id()))
            .with_attribute(udp_rule_attribute.clone());
        let mut routing_rules = vec![block_end_rule];
        for (fwmark, fwmark_mask) in list_underlay_fwmarks(host_plan) {
            routing_rules.push(
                self.build_skip_rule(RulePriorityOffset::BypassUnderlay)
                    .with_fwmark(fwmark, fwmark_mask),
            );
        }
        if !self.is_ipv6 {
            // The reverse-path lookup for a received datagram has no fwmark and has user id 0. If a
            // root program sends a packet that matches this rule, the kill switch drops the packet
            // because it lacks the fwmark.
            let root_uid_range = RuleUidRange::new(0, 0);
            routing_rules.push(
                build_udp_skip_rule(host_plan.port)
                    .with_attribute(RuleAttribute::UidRange(root_uid_range)),
            );
            let dhcp_server_port_selector =
                RuleAttribute::DestinationPortRange(to_port_range(DHCP_PORTS.start));
            routing_rules.push(
                build_udp_skip_rule(DHCP_PORTS.end).with_attribute(dhcp_server_port_selector),
            );
        }
        if !self.is_ipv6 && host_plan.routes.contains(&LIMITED_BROADCAST_PREFIX) {
            let dhcp_routing_rule = self
                .build_skip_rule(RulePriorityOffset::BypassUnderlay)
                .with_destination(LIMITED_BROADCAST_PREFIX);
            routing_rules.push(
                dhcp_routing_rule.with_attribute(RuleAttribute::DestinationPortRange(DHCP_PORTS)),
            );
        }
        if !self
            .filter_prefixes_by_family(&host_plan.mesh.served_subnets)
            .is_empty()
        {
            let tunnel_iif_selector = RuleAttribute::IifName(host_plan.tunnel_name.clone());
            routing_rules.push(
                self.build_skip_rule(RulePriorityOffset::BypassUnderlay)
                    .with_attribute(tunnel_iif_selector),
            );
        }
        routing_rules.push(self.build_lookup_rule(
            RulePriorityOffset::NodeTableLookup,
            self.routing_slot.get_table_id(),
        ));
        let mut main_table_prefixes = BTreeSet::new();
        if self.has_other_vpn {
            main_table_prefixes.extend(self.filter_prefixes_by_family(&host_plan.routes));
        }
        if host_plan.uses_exit_node {
            let dns_port_rule_selector =
                RuleAttribute::DestinationPortRange(to_port_range(crate::ip::dns::DNS_PORT));
            routing_rules.push(
                self.build_lookup_rule(
                    RulePriorityOffset::DnsToExitNode,
                    self.routing_slot.get_exit_table_id(),
                )
                .with_attribute(dns_port_rule_selector),
            );
            main_table_prefixes.extend(self.filter_prefixes_by_family(&host_plan.direct_prefixes));
        }
        // Prefix lengths 0 and 1 are suppressed, because those are a default route and the two /1
        // routes with which a VPN overrides it.
        routing_rules.extend(main_table_prefixes.into_iter().map(|prefix| {
            self.build_lookup_rule(RulePriorityOffset::MainTableLookup, MAIN_TABLE_ID)
                .with_attribute(RuleAttribute::SuppressPrefixLen(1))
                .with_destination(prefix)
        }));
        if host_plan.uses_exit_node {
            routing_rules.push(self.build_lookup_rule(
                RulePriorityOffset::ExitTableLookup,
                self.routing_slot.get_exit_table_id(),
            ));
        }
        if host_plan.uses_exit_node && host_plan.has_kill_switch {
            routing_rules.extend(self.build_reply_rules(host_plan));
        }
        routing_rules
    }

    fn build_reply_rules(&self, host_plan: &HostPlan) -> Vec<RoutingRule> {
        let build_exit_rule = |source_address: IpAddr| {
            self.build_lookup_rule(
                RulePriorityOffset::MeshSourcesToExitNode,
                self.routing_slot.get_exit_table_id(),
            )
            .with_source(source_address.into())
        };
        let build_local_skip_rule = || {
            self.build_skip_rule(RulePriorityOffset::BypassReplies)
                .with_attribute(RuleAttribute::IifName("lo".to_owned()))
        };
        let mut routing_rules: Vec<RoutingRule> = self
            .filter_prefixes_by_family(&host_plan.addresses)
            .iter()
            .map(|mesh_address| build_exit_rule(mesh_address.addr()))
            .collect();
        if self.is_ipv6 {
            // An IPv6 rule with a source prefix never matches a lookup that has no source yet.
            let build_half_prefix = |first_ipv6_hextet| {
                IpNet::new_assert(
                    Ipv6Addr::new(first_ipv6_hextet, 0, 0, 0, 0, 0, 0, 0).into(),
                    1,
                )
            };
            // The kernel repeats a rejected route lookup with a source address. Without a tunnel
            // interface, the rule therefore matches only TCP from an already bound port, in case
            // the kill switch has also been flushed.
            let restrict_rule_without_tunnel = |routing_rule: RoutingRule| {
                if self.has_tunnel {
                    routing_rule
                } else {
                    routing_rule
                        .with_attribute(RuleAttribute::IpProtocol(IpProtocol::Tcp))
                        .with_attribute(RuleAttribute::SourcePortRange(RulePortRange::new(
                            1, 65534,
                        )))
                }
            };
            routing_rules.extend([0, 0x8000].map(|first_ipv6_hextet| {
                restrict_rule_without_tunnel(
                    build_local_skip_rule().with_source(build_half_prefix(first_ipv6_hextet)),
                )
            }));
        } else {
            routing_rules.extend([
                build_exit_rule(Ipv4Addr::UNSPECIFIED.into()),
                build_local_skip_rule(),
            ]);
        }
        routing_rules.push(
            self.build_skip_rule(RulePriorityOffset::BypassReplies)
                .with_fwmark(REPLY_FWMARK, REPLY_FWMARK),
        );
        routing_rules
    }
}

/// Extracts the value of the numeric attribute `$kind` from `$rule`.
macro_rules! get_rule_attribute {
    ($rule:expr, $kind:ident) => {
        $rule
            .attributes
            .iter()
            .find_map(|attribute| match attribute {
                RuleAttribute::$kind(number) => Some(*number),
                _ => None,
            })
    };
}

fn get_rule_priority(rule_message: &RuleMessage) -> u32 {
    get_rule_attribute!(rule_message, Priority).unwrap_or(0)
}

fn is_hopvine_rule(rule_message: &RuleMessage) -> bool {
    rule_message
        .attributes
        .contains(&RuleAttribute::Protocol(HOPVINE_ROUTE_PROTOCOL))
}

/// Returns the route table to which `rule_message` sends all ordinary traffic, or `None` if the
/// rule is selective or has no table.
fn get_catch_all_table(rule_message: &RuleMessage) -> Option<u32> {
    let has_traffic_selector = rule_message.header.src_len > 0
        || rule_message.header.dst_len > 0
        || rule_message.attributes.iter().any(|rule_attribute| {
            matches!(
                rule_attribute,
                RuleAttribute::FwMark(_) | RuleAttribute::IifName(_) | RuleAttribute::OifName(_)
            )
        });
    get_rule_attribute!(rule_message, Table)
        .filter(|_| !has_traffic_selector || rule_message.header.flags.contains(RuleFlags::Invert))
}

/// Reads the policy rules of `address_family`. The result is empty on a kernel without that family
/// or without policy routing.
async fn dump_rules(netlink_handle: &Handle, address_family: AddressFamily) -> Vec<RuleMessage> {
    let mut rule_messages: Vec<RuleMessage> = netlink_handle
        .rule()
        .dump()
        .match_family(address_family)
        .execute()
        .try_collect()
        .await
        .unwrap_or_default();
    rule_messages.retain(|rule_message| rule_message.header.family == address_family);
    rule_messages
}

/// The routing tables and fwmarks that other software's policy rules use.
pub struct HostRules {
    /// The tables that can route the host's ordinary traffic. Hopvine reads no other table.
    pub tables: BTreeSet<u32>,
    /// The fwmarks, with their masks, by which other VPNs keep their underlay datagrams out of
    /// their tunnels. Such a VPN's rule either matches all packets without the fwmark, or sends
    /// packets with it to the main table.
    pub fwmarks: BTreeSet<(u32, u32)>,
}

pub async fn read_host_rules(netlink_handle: &Handle) -> HostRules {
    let mut rule_messages = dump_rules(netlink_handle, AddressFamily::Inet).await;
    rule_messages.extend(dump_rules(netlink_handle, AddressFamily::Inet6).await);
    rule_messages.retain(|rule_message| !is_hopvine_rule(rule_message));
    let catch_all_table_ids = rule_messages.iter().filter_map(get_catch_all_table);
    let get_fwmark = |rule_message: &RuleMessage| {
        Some((
            get_rule_attribute!(rule_message, FwMark)?,
            get_rule_attribute!(rule_message, FwMask)?,
        ))
    };
    let vpn_fwmarks = rule_messages
        .iter()
        .filter(|rule_message| {
            rule_message.header.flags.contains(RuleFlags::Invert)
                || get_rule_attribute!(rule_message, Table) == Some(MAIN_TABLE_ID)
        })
        .filter_map(get_fwmark);
    let vpn_fwmarks: BTreeSet<_> = vpn_fwmarks
        .map(|(fwmark, fwmark_mask)| (fwmark & fwmark_mask, fwmark_mask))
        .filter(|(fwmark, _)| *fwmark != 0)
        .collect();
    HostRules {
        tables: catch_all_table_ids
            .chain([MAIN_TABLE_ID, LOCAL_TABLE_ID])
            .collect(),
        fwmarks: vpn_fwmarks
            .into_iter()
            .take(MAX_OTHER_VPN_FWMARKS)
            .collect(),
    }
}

/// Splits `rule_messages` into the rules of the node with `kernel_routing_slot` and all other
/// rules.
fn partition_rules_by_slot(
    rule_messages: Vec<RuleMessage>,
    kernel_routing_slot: RoutingSlot,
) -> (Vec<RuleMessage>, Vec<RuleMessage>) {
    let block_end_rules = rule_messages.iter().filter(|rule_message| {
        is_hopvine_rule(rule_message) && rule_message.header.action == RuleAction::Nop
    });
    let priority_block_table_ids: Vec<_> = block_end_rules
        .map(|block_end_rule| {
            (
                get_rule_priority(block_end_rule) / PRIORITY_BLOCK_SIZE,
                get_rule_attribute!(block_end_rule, Table),
            )
        })
        .collect();
    rule_messages.into_iter().partition(|rule_message| {
        let owning_priority_block = priority_block_table_ids.iter().find(|(block_index, _)| {
            *block_index == get_rule_priority(rule_message) / PRIORITY_BLOCK_SIZE
        });
        is_hopvine_rule(rule_message)
            && match owning_priority_block {
                Some((_, table_id)) => *table_id == Some(kernel_routing_slot.get_table_id()),
                None => kernel_routing_slot
                    .get_legacy_rule_priorities()
                    .contains(&get_rule_priority(rule_message)),
            }
    })
}

/// Makes the node's policy routing rules match `host_plan`. `other_vpn_tables` are the other
/// routing tables that have a default route. Returns a warning if the node's rules could not be
/// placed before the rules for those tables.
pub async fn reconcile_rules(
    netlink_handle: &Handle,
    host_plan: &HostPlan,
    kernel_routing_slot: RoutingSlot,
    tun_index_and_ipv6: Option<(u32, bool)>,
    other_vpn_tables: &BTreeSet<u32>,
) -> anyhow::Result<Option<&'static str>> {
    let mut is_rule_overridden = false;
    for address_family in [AddressFamily::Inet, AddressFamily::Inet6] {
        let is_ipv6 = address_family == AddressFamily::Inet6;
        let (installed_rules, other_rules) = partition_rules_by_slot(
            dump_rules(netlink_handle, address_family).await,
            kernel_routing_slot,
        );
        let other_vpn_priority = other_rules
            .iter()
            .filter(|rule_message| {
                get_catch_all_table(rule_message)
                    .is_some_and(|route_table_id| other_vpn_tables.contains(&route_table_id))
            })
            .map(get_rule_priority)
            .min();
        let used_priority_blocks: BTreeSet<u32> = other_rules
            .iter()
            .map(|rule_message| get_rule_priority(rule_message) / PRIORITY_BLOCK_SIZE)
            .collect();
        let find_free_priority_block = |max_priority: u32| {
            (1..=max_priority / PRIORITY_BLOCK_SIZE)
                .rev()
                .find(|priority_block_index| !used_priority_blocks.contains(priority_block_index))
        };
        let default_rule_priority = kernel_routing_slot.get_default_rule_priority();
        let preceding_priority_block_index = find_free_priority_block(
            other_vpn_priority.map_or(default_rule_priority, |other_vpn_priority| {
                other_vpn_priority.min(default_rule_priority)
            }),
        );
        let first_priority = preceding_priority_block_index
            .or_else(|| find_free_priority_block(default_rule_priority))
            .map_or(default_rule_priority, |priority_block_index| {
                priority_block_index * PRIORITY_BLOCK_SIZE
            });
        let priority_block = RulePriorityBlock {
            first_priority,
            is_ipv6,
            routing_slot: kernel_routing_slot,
            has_other_vpn: other_vpn_priority.is_some(),
            has_tunnel: tun_index_and_ipv6.is_some_and(|(_, has_ipv6)| has_ipv6 || !is_ipv6),
        };
        let desired_routing_rules = priority_block.build_rules(host_plan);
        is_rule_overridden |= preceding_priority_block_index.is_none()
            && (host_plan.uses_exit_node || !host_plan.mesh.remote_subnets.is_empty());
        // New rules are added before stale ones are deleted, so that no traffic leaks in between.
        for desired_rule in desired_routing_rules.iter().filter(|desired_rule| {
            !installed_rules
                .iter()
                .any(|installed_rule| desired_rule.matches_installed(installed_rule))
        }) {
            let mut rule_message = RuleMessage::default();
            rule_message.header.action = desired_rule.rule_action;
            rule_message.header.family = address_family;
            rule_message.header.src_len = desired_rule.source_prefix_len;
            rule_message.header.dst_len = desired_rule.destination_prefix_len;
            rule_message
                .attributes
                .clone_from(&desired_rule.rule_attributes);
            // Without policy routing, the main table still has the routes to members.
            let may_be_unsupported =
                is_ipv6 || !host_plan.uses_exit_node && host_plan.mesh.remote_subnets.is_empty();
            ignore_benign_errors(
                netlink_handle.rule().add(rule_message).execute().await,
                may_be_unsupported,
            )?;
        }
        for stale_rule in installed_rules.iter().filter(|installed_rule| {
            !desired_routing_rules
                .iter()
                .any(|desired_rule| desired_rule.matches_installed(installed_rule))
        }) {
            ignore_benign_errors(
                netlink_handle
                    .rule()
                    .del(stale_rule.clone())
                    .execute()
                    .await,
                false,
            )?;
        }
    }
    Ok(is_rule_overridden.then_some(RULE_PRIORITY_WARNING))
}
