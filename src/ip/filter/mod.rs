//! The stateful filter on packets from the mesh. Replies to flows that the host initiates are
//! always accepted, and a flow that a peer initiates lasts only while a rule allows it. On a
//! gateway the filter also restricts forwarded packets to replies.
//!
//! Flows are tracked even with no policy, so that the first policy does not break the connections
//! that this host opened earlier.

mod expiring_map;
mod flows;
mod fragments;
mod refusals;
pub mod tcp;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use super::icmp;
use super::packet::{IpPacketInfo, PROTOCOL_TCP};
use crate::drop::DropReason;
use crate::roster::policy::{PolicyDestination, PolicyFlow, ResolvedPolicy};
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use fragments::FragmentTracker;
use refusals::RefusalReporter;
use tcp::{FIN, SYN, TCP_RST_FLAG};

pub use flows::{FlowKey, FlowKind, FlowRecord, FlowTracker, MAX_TRACKED_TCP_CONNECTIONS};
pub use fragments::PacketFilterVerdict;

/// How long the packet filter reuses its verdict on the most recent flow without a flow table
/// lookup.
const FLOW_VERDICT_CACHE_LIFETIME: Duration = seconds(1);

#[derive(Default)]
pub struct PacketFilter {
    /// The access policy's rules. If this field is `None`, packets from every member are accepted.
    policy_rules: Option<ResolvedPolicy>,
    pub flow_tracker: FlowTracker,
    pub fragment_tracker: FragmentTracker,
    pub refusal_reporter: RefusalReporter,
    outbound_cache: FlowCache<FlowKey>,
    inbound_flow_cache: FlowCache<(NodeId, FlowKey)>,
    reply_cache: FlowCache<FlowKey>,
    connection_limit_reached_at: Option<Instant>,
}

/// A single-entry cache of the last accepted flow's key, with its expiry time.
struct FlowCache<K>(Option<(K, Instant)>);

impl<K> Default for FlowCache<K> {
    fn default() -> Self {
        Self(None)
    }
}

impl<K: Copy + PartialEq> FlowCache<K> {
    fn is_key_cached(&self, now: Instant, flow_key: K) -> bool {
        self.0
            .is_some_and(|(cached_key, expires_at)| cached_key == flow_key && now < expires_at)
    }

    /// Caches `flow_key`. If `tcp_flags` change the connection's state, empties the cache instead,
    /// because the next TCP segment may change the state again.
    fn store_key(&mut self, now: Instant, flow_key: K, tcp_flags: u8) {
        self.0 = (!changes_tcp_state(tcp_flags))
            .then_some((flow_key, now + FLOW_VERDICT_CACHE_LIFETIME));
    }
}

fn changes_tcp_state(tcp_flags: u8) -> bool {
    tcp_flags & (SYN | FIN | TCP_RST_FLAG) != 0
}

fn is_non_initial_fragment(packet_info: &IpPacketInfo) -> bool {
    packet_info
        .fragment_info
        .is_some_and(|fragment_info| !fragment_info.is_first_fragment)
}

impl PacketFilter {
    pub fn set_rules(&mut self, policy_rules: Option<ResolvedPolicy>) {
        self.flow_tracker.is_policy_enforced = policy_rules.is_some();
        self.policy_rules = policy_rules;
        self.inbound_flow_cache = FlowCache::default();
    }

    /// Returns the last time at which an outbound SYN was dropped because `MAX_TRACKED_TCP_CONNECTIONS` was
    /// reached.
    pub fn connection_limit_hit_at(&self) -> Option<Instant> {
        self.connection_limit_reached_at
    }

    /// Tracks a packet that the local host sends to a multicast group, so that replies are
    /// accepted.
    pub fn track_multicast(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) {
        if !packet_info.get_transport_segment(packet_bytes).is_empty()
            && !icmp::is_icmp_error(packet_info, packet_bytes)
        {
            let flow_key = FlowKey::from_outbound_packet(packet_info, packet_bytes);
            self.flow_tracker.expect_multicast_replies(now, flow_key);
        }
    }

    /// Tracks a unicast packet that the host sends. Fails for a SYN whose replies would be refused
    /// because the connection cannot be tracked.
    pub fn track_outbound(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<(), DropReason> {
        if packet_info.get_transport_segment(packet_bytes).is_empty()
            || icmp::is_icmp_error(packet_info, packet_bytes)
        {
            return Ok(());
        }
        let flow_key = FlowKey::from_outbound_packet(packet_info, packet_bytes);
        let tcp_flags = tcp::get_tcp_flags(packet_info, packet_bytes);
        if !changes_tcp_state(tcp_flags) && self.outbound_cache.is_key_cached(now, flow_key) {
            return Ok(());
        }
        self.outbound_cache.store_key(now, flow_key, tcp_flags);
        if tcp::is_initial_syn(tcp_flags) {
            if !self.flow_tracker.track_outbound_connection(now, flow_key)
                && self.policy_rules.is_some()
            {
                self.connection_limit_reached_at = Some(now);
                return Err(DropReason::ConnectionLimit);
            }
        } else if packet_info.protocol == PROTOCOL_TCP {
            self.flow_tracker
                .update_connection(now, flow_key, |tcp_state| {
                    tcp_state.local.apply_flags(tcp_flags)
                });
        } else if !self.flow_tracker.refresh_local_flow(now, flow_key)
            && !self.flow_tracker.refresh_remote_flow(now, flow_key)
        {
            // A reply must not mark a flow as locally initiated, or the flow would outlive the rule
            // that allowed it.
            self.flow_tracker.start_local_flow(now, flow_key);
        }
        Ok(())
    }

    /// Checks a packet that a gateway forwards into the mesh from a host that may not initiate
    /// flows. Only replies are accepted.
    pub fn check_reply(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> PacketFilterVerdict {
        if is_non_initial_fragment(packet_info) {
            return self
                .fragment_tracker
                .check_fragment(now, None, packet_info, packet_bytes);
        }
        let is_reply = self.check_and_track_reply(now, packet_info, packet_bytes);
        self.fragment_tracker
            .record_verdict(now, None, packet_info, is_reply);
        is_reply.into()
    }

    fn check_and_track_reply(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> bool {
        if icmp::is_icmp_error(packet_info, packet_bytes) {
            return icmp::parse_quoted_packet(packet_info, packet_bytes).is_some_and(
                |(quoted_packet, quoted_bytes)| {
                    let flow_key = FlowKey::from_inbound_packet(&quoted_packet, quoted_bytes);
                    quoted_packet.source == packet_info.destination
                        && (flow_key.protocol == PROTOCOL_TCP
                            || self.flow_tracker.is_remotely_initiated(now, flow_key)
                            || self.flow_tracker.is_locally_initiated(now, flow_key))
                },
            );
        }
        let flow_key = FlowKey::from_outbound_packet(packet_info, packet_bytes);
        let tcp_flags = tcp::get_tcp_flags(packet_info, packet_bytes);
        if !changes_tcp_state(tcp_flags) && self.reply_cache.is_key_cached(now, flow_key) {
            return true;
        }
        // A locally initiated flow entry can only date from a time when `site_to_site` was enabled,
        // so such an entry does not make the packet a reply.
        let is_reply = match packet_info.protocol {
            PROTOCOL_TCP => {
                !tcp::is_initial_syn(tcp_flags)
                    && !self.flow_tracker.is_locally_initiated(now, flow_key)
            }
            _ => {
                self.flow_tracker.remove_local_flow(flow_key);
                self.flow_tracker.refresh_exact_remote_flow(now, flow_key)
            }
        };
        if is_reply {
            self.reply_cache.store_key(now, flow_key, tcp_flags);
        }
        is_reply
    }

    /// Checks a packet from the member `sender_id` against the tracked flows and the access
    /// policy's rules.
    pub fn check_inbound(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        policy_destination: PolicyDestination,
    ) -> PacketFilterVerdict {
        if is_non_initial_fragment(packet_info) {
            return match self.policy_rules {
                None => PacketFilterVerdict::PacketAccepted,
                Some(_) => self.fragment_tracker.check_fragment(
                    now,
                    Some(sender_id),
                    packet_info,
                    packet_bytes,
                ),
            };
        }
        let is_accepted = if icmp::is_icmp_error(packet_info, packet_bytes) {
            self.accepts_icmp_error(
                now,
                sender_id,
                packet_info,
                packet_bytes,
                policy_destination,
            )
        } else {
            self.track_inbound(
                now,
                sender_id,
                packet_info,
                packet_bytes,
                policy_destination,
            )
        };
        if self.policy_rules.is_some() {
            self.fragment_tracker
                .record_verdict(now, Some(sender_id), packet_info, is_accepted);
        }
        is_accepted.into()
    }

    /// Returns whether an ICMP error is accepted. The error must be addressed to the source of the
    /// packet that it quotes, and replies in that packet's flow must be acceptable. The caller has
    /// checked that the quoted packet was sent to `sender_id`.
    fn accepts_icmp_error(
        &self,
        now: Instant,
        sender_id: NodeId,
        icmp_error_packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        policy_destination: PolicyDestination,
    ) -> bool {
        let Some((quoted_packet, quoted_bytes)) =
            icmp::parse_quoted_packet(icmp_error_packet_info, packet_bytes)
        else {
            return false;
        };
        let flow_key = FlowKey::from_outbound_packet(&quoted_packet, quoted_bytes);
        let policy_flow = PolicyFlow {
            sender_id,
            destination: policy_destination,
            protocol: flow_key.protocol,
            destination_port: quoted_packet
                .get_ports(quoted_bytes)
                .map(|(local_port, _)| local_port),
        };
        let may_be_remotely_initiated = flow_key.protocol == PROTOCOL_TCP
            || self.flow_tracker.is_remotely_initiated(now, flow_key);
        quoted_packet.source == icmp_error_packet_info.destination
            && (self.policy_rules.is_none()
                || self.flow_tracker.is_locally_initiated(now, flow_key)
                || may_be_remotely_initiated && self.is_allowed_by_rules(&policy_flow))
    }

    /// Tracks an inbound packet from the member `sender_id`, and returns whether the packet is
    /// accepted.
    fn track_inbound(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        policy_destination: PolicyDestination,
    ) -> bool {
        let flow_key = FlowKey::from_inbound_packet(packet_info, packet_bytes);
        let tcp_flags = tcp::get_tcp_flags(packet_info, packet_bytes);
        if !changes_tcp_state(tcp_flags)
            && self
                .inbound_flow_cache
                .is_key_cached(now, (sender_id, flow_key))
        {
            return true;
        }
        let policy_flow = PolicyFlow {
            sender_id,
            destination: policy_destination,
            protocol: flow_key.protocol,
            destination_port: packet_info
                .get_ports(packet_bytes)
                .map(|(_, local_port)| local_port),
        };
        if tcp::is_initial_syn(tcp_flags) {
            let is_allowed = self.is_allowed_by_rules(&policy_flow);
            if is_allowed {
                self.flow_tracker.remove_closed_connection(flow_key);
            }
            return is_allowed;
        }
        let is_locally_initiated = match flow_key.protocol {
            PROTOCOL_TCP => self
                .flow_tracker
                .update_connection(now, flow_key, |tcp_state| {
                    tcp_state.remote.apply_flags(tcp_flags)
                }),
            _ => self.flow_tracker.refresh_local_flow(now, flow_key),
        };
        if !is_locally_initiated {
            let is_allowed = self.is_allowed_by_rules(&policy_flow);
            let is_multicast_reply =
                !is_allowed && self.flow_tracker.is_multicast_reply(now, flow_key);
            match flow_key.protocol {
                PROTOCOL_TCP => {}
                _ if is_allowed || is_multicast_reply => {
                    self.flow_tracker.track_remote_flow(now, flow_key)
                }
                // A refused packet refreshes an existing peer-initiated flow, but does not create
                // one.
                _ => _ = self.flow_tracker.refresh_remote_flow(now, flow_key),
            }
            if !is_allowed {
                return is_multicast_reply;
            }
        }
        self.inbound_flow_cache
            .store_key(now, (sender_id, flow_key), tcp_flags);
        true
    }

    /// Returns whether a policy rule allows any protocol or port from `sender_id` to the multicast
    /// address `group`.
    pub fn may_admit_group(&self, sender_id: NodeId, group: IpAddr) -> bool {
        let policy_rules = self.policy_rules.as_ref();
        policy_rules.is_none_or(|policy_rules| policy_rules.may_allow_group(sender_id, group))
    }

    pub fn is_allowed_by_rules(&self, policy_flow: &PolicyFlow) -> bool {
        self.policy_rules
            .as_ref()
            .is_none_or(|policy_rules| policy_rules.find_allowing_rule(policy_flow).is_some())
    }
}
