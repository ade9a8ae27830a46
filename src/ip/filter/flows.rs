//! Flow tracking for the stateful packet filter. This module records which side initiated each
//! flow, and produces the journal records that preserve the flow tables across a daemon restart.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::expiring_map::ExpiringMap;
use super::tcp::{TcpHalfState, TcpState};
use crate::ip::checksum::read_u16_be;
use crate::ip::packet::{IpPacketInfo, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::time::{Duration, Instant, millis, seconds};

/// The maximum number of established TCP connections that the local host opened. While an access
/// policy is in force, an outbound SYN beyond this limit is dropped.
pub const MAX_TRACKED_TCP_CONNECTIONS: usize = 65_536;
/// The capacity of each flow table other than the one for established connections.
pub const MAX_FLOWS: usize = 32_768;
/// The idle lifetime of an established TCP connection, which matches Linux's connection tracking.
const ESTABLISHED_TCP_LIFETIME: Duration = seconds(5 * 24 * 3600);
const DEFAULT_FLOW_LIFETIME: Duration = seconds(180);
/// When the table holds `MAX_TRACKED_TCP_CONNECTIONS`, a TCP connection that has been idle this long is
/// evicted (RFC 5382, REQ-5).
const EVICTION_IDLE_TIME: Duration = seconds(7440);
/// The idle time after which a TCP connection may be evicted once the local host has sent a FIN.
/// This time is shorter than `EVICTION_IDLE_TIME`, because a kernel drops a socket in FIN-WAIT-2
/// without sending a RST.
const HALF_CLOSED_EVICTION_IDLE_TIME: Duration = seconds(240);
const EVICTION_SCAN_INTERVAL: Duration = seconds(1);
/// How long any member may reply to a datagram that the host sent to a multicast group.
const MULTICAST_REPLY_LIFETIME: Duration = seconds(5);
/// A refresh is written to the journal once it has extended an entry's expiry by more than the
/// entry's lifetime divided by this value.
const JOURNAL_REFRESH_DIVISOR: u32 = 8;
/// How long after its last packet a UDP flow or a closed TCP connection counts as active.
const ACTIVE_FLOW_PERIOD: Duration = seconds(60);
/// The same for other protocols, so that a finished `ping` does not count.
const ACTIVE_PORTLESS_FLOW_PERIOD: Duration = seconds(3);
const WILDCARD_ENDPOINT: (IpAddr, u16) = (IpAddr::V6(Ipv6Addr::UNSPECIFIED), 0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FlowKey {
    pub local: (IpAddr, u16),
    pub remote: (IpAddr, u16),
    pub protocol: u8,
    /// Whether this is an ICMP echo with identifier 0. Port 0 marks the responder's end of an echo,
    /// so that identifier is stored as port 1, and this field distinguishes it from identifier 1.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_zero_echo_id: bool,
}

impl FlowKey {
    /// Builds the flow key of an outbound packet. An ICMP echo is tracked by its identifier, which
    /// serves as the source port of a request and the destination port of its reply.
    pub fn from_outbound_packet(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> Self {
        let transport_segment = packet_info.get_transport_segment(packet_bytes);
        let icmp_type = packet_info
            .get_icmp_type(packet_bytes)
            .filter(|_| transport_segment.len() >= 8);
        let read_echo_id = || read_u16_be(transport_segment, 4);
        let ((source_port, destination_port), echo_id) =
            match (icmp_type, packet_info.source.is_ipv4()) {
                (Some(8), true) | (Some(128), false) => {
                    ((read_echo_id().max(1), 0), Some(read_echo_id()))
                }
                (Some(0), true) | (Some(129), false) => {
                    ((0, read_echo_id().max(1)), Some(read_echo_id()))
                }
                _ => (
                    packet_info.get_ports(packet_bytes).unwrap_or_default(),
                    None,
                ),
            };
        Self {
            local: (packet_info.source, source_port),
            remote: (packet_info.destination, destination_port),
            protocol: packet_info.protocol,
            has_zero_echo_id: echo_id == Some(0),
        }
    }

    pub fn from_inbound_packet(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> Self {
        let outbound_flow_key = Self::from_outbound_packet(packet_info, packet_bytes);
        Self {
            local: outbound_flow_key.remote,
            remote: outbound_flow_key.local,
            ..outbound_flow_key
        }
    }

    /// Returns the key under which the flow table for `flow_kind` stores this flow, with wildcards
    /// for the fields that the table ignores.
    fn to_table_key(self, flow_kind: FlowKind) -> Self {
        let remote_ip_and_port = (self.remote.0, 0);
        match flow_kind {
            FlowKind::RemoteByPort => Self {
                remote: remote_ip_and_port,
                ..self
            },
            FlowKind::RemoteByPeer => Self {
                local: WILDCARD_ENDPOINT,
                remote: remote_ip_and_port,
                has_zero_echo_id: false,
                ..self
            },
            _ => self,
        }
    }
}

/// The category of a tracked flow. Each kind has a separate table, so that short flows cannot evict
/// an idle connection, and flows that peers initiate cannot evict the host's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FlowKind {
    /// An established TCP connection that the host opened.
    Established,
    /// A TCP connection that the host opened, during its handshake or after it has closed.
    Transient,
    /// A non-TCP flow that the host initiated.
    Local,
    /// A non-TCP flow that a peer initiated. TCP needs no entry, because only a SYN starts a
    /// connection.
    Remote,
    /// An evicted `Remote` flow, tracked only by peer address and local port. Without this entry,
    /// the host's next reply would make the flow `Local`, and the flow would outlive the policy
    /// rule that allowed it.
    RemoteByPort,
    /// An evicted `RemoteByPort` flow, kept by peer address alone.
    RemoteByPeer,
}

impl FlowKind {
    pub const ALL: [Self; 6] = [
        Self::Established,
        Self::Transient,
        Self::Local,
        Self::Remote,
        Self::RemoteByPort,
        Self::RemoteByPeer,
    ];
    const REMOTE_KINDS: [Self; 3] = [Self::Remote, Self::RemoteByPort, Self::RemoteByPeer];

    fn from_tcp_state(tcp_state: TcpState) -> Self {
        if tcp_state.is_established() {
            Self::Established
        } else {
            Self::Transient
        }
    }

    fn idle_lifetime(self) -> Duration {
        match self {
            Self::Established => ESTABLISHED_TCP_LIFETIME,
            _ => DEFAULT_FLOW_LIFETIME,
        }
    }

    fn table_capacity(self) -> usize {
        match self {
            // Connections that were opening when the limit was reached may still complete.
            Self::Established => MAX_TRACKED_TCP_CONNECTIONS + MAX_FLOWS,
            _ => MAX_FLOWS,
        }
    }
}

/// The journal record of one flow table entry. It replaces any earlier record with the same `kind`
/// and `key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowRecord {
    pub kind: FlowKind,
    pub key: FlowKey,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp: Option<TcpState>,
    /// The expiry time in milliseconds on the monotonic clock. Zero records a removal.
    pub expires_at_ms: u64,
}

impl FlowRecord {
    fn new(
        flow_kind: FlowKind,
        flow_key: FlowKey,
        tcp_state: TcpState,
        expires_at: Instant,
    ) -> Self {
        Self {
            kind: flow_kind,
            key: flow_key,
            tcp: (flow_key.protocol == PROTOCOL_TCP).then_some(tcp_state),
            expires_at_ms: expires_at.duration_since(Instant::ZERO).as_millis() as u64,
        }
    }
}

#[derive(Default)]
pub struct FlowTracker {
    /// One flow table for each kind, indexed by `FlowKind`.
    flow_tables: [ExpiringMap<FlowKey, TcpState>; FlowKind::ALL.len()],
    /// The flow records that the event loop has not yet written to the journal file. `None` if
    /// journaling is disabled.
    pending_journal_records: Option<Vec<FlowRecord>>,
    /// Whether access policy rules are in force. If so, the event loop must persist each flow table
    /// change before it sends that flow's packet.
    pub is_policy_enforced: bool,
    /// Whether this node serves a subnet or is an exit node. If so, the event loop must persist each
    /// flow that a peer initiates before it delivers that flow's packet.
    pub is_gateway: bool,
    next_eviction_scan_at: Instant,
}

impl FlowTracker {
    fn get_flow_state(
        &self,
        now: Instant,
        flow_kind: FlowKind,
        flow_key: FlowKey,
    ) -> Option<TcpState> {
        self.flow_tables[flow_kind as usize].get(now, &flow_key.to_table_key(flow_kind))
    }

    fn append_journal_record(
        &mut self,
        flow_kind: FlowKind,
        flow_key: FlowKey,
        tcp_state: TcpState,
        expires_at: Instant,
    ) {
        if let Some(pending_journal_records) = &mut self.pending_journal_records {
            pending_journal_records
                .push(FlowRecord::new(flow_kind, flow_key, tcp_state, expires_at));
        }
    }

    fn insert_entry(
        &mut self,
        now: Instant,
        flow_kind: FlowKind,
        flow_key: FlowKey,
        tcp_state: TcpState,
        entry_lifetime: Duration,
    ) {
        let flow_key = flow_key.to_table_key(flow_kind);
        let flow_table = &mut self.flow_tables[flow_kind as usize];
        let evicted_keys = flow_table.insert(
            now,
            flow_key,
            tcp_state,
            now + entry_lifetime,
            flow_kind.table_capacity(),
        );
        self.append_journal_record(flow_kind, flow_key, tcp_state, now + entry_lifetime);
        let wildcard_flow_kind = match flow_kind {
            FlowKind::Remote => FlowKind::RemoteByPort,
            FlowKind::RemoteByPort => FlowKind::RemoteByPeer,
            _ => return,
        };
        for flow_key in evicted_keys {
            if !self.refresh_entry(now, wildcard_flow_kind, flow_key) {
                self.insert_entry(
                    now,
                    wildcard_flow_kind,
                    flow_key,
                    tcp_state,
                    wildcard_flow_kind.idle_lifetime(),
                );
            }
        }
    }

    fn remove_entry(&mut self, flow_kind: FlowKind, flow_key: FlowKey) {
        if self.flow_tables[flow_kind as usize].remove(&flow_key) {
            self.append_journal_record(flow_kind, flow_key, TcpState::default(), Instant::ZERO);
        }
    }

    /// Restarts the lifetime of the flow table entry for `flow_key`, and returns whether that entry
    /// exists.
    fn refresh_entry(&mut self, now: Instant, flow_kind: FlowKind, flow_key: FlowKey) -> bool {
        let flow_key = flow_key.to_table_key(flow_kind);
        let Some(flow_entry) = self.flow_tables[flow_kind as usize].get_mut(now, &flow_key) else {
            return false;
        };
        let expires_at = now + flow_kind.idle_lifetime();
        flow_entry.expires_at = expires_at;
        if expires_at.duration_since(flow_entry.journaled_expiry)
            > flow_kind.idle_lifetime() / JOURNAL_REFRESH_DIVISOR
        {
            flow_entry.journaled_expiry = expires_at;
            let tcp_state = flow_entry.value;
            self.append_journal_record(flow_kind, flow_key, tcp_state, expires_at);
        }
        true
    }

    fn get_tcp_state(&self, now: Instant, flow_key: FlowKey) -> Option<TcpState> {
        self.get_flow_state(now, FlowKind::Established, flow_key)
            .or_else(|| self.get_flow_state(now, FlowKind::Transient, flow_key))
    }

    fn set_tcp_state(&mut self, now: Instant, flow_key: FlowKey, tcp_state: TcpState) {
        let flow_kind = FlowKind::from_tcp_state(tcp_state);
        self.insert_entry(
            now,
            flow_kind,
            flow_key,
            tcp_state,
            flow_kind.idle_lifetime(),
        );
        match flow_kind {
            FlowKind::Established => self.remove_entry(FlowKind::Transient, flow_key),
            _ => self.remove_entry(FlowKind::Established, flow_key),
        }
    }

    /// Tracks a TCP connection for which the local host sent a SYN. Returns `false`, and tracks
    /// nothing, if `MAX_TRACKED_TCP_CONNECTIONS` is reached.
    pub fn track_outbound_connection(&mut self, now: Instant, flow_key: FlowKey) -> bool {
        let has_capacity =
            self.get_tcp_state(now, flow_key).is_some() || self.reclaim_capacity(now);
        if has_capacity {
            self.set_tcp_state(now, flow_key, TcpState::SYN_SENT);
        }
        has_capacity
    }

    /// Evicts idle connections if the table of established connections is full. Returns whether
    /// another connection fits.
    fn reclaim_capacity(&mut self, now: Instant) -> bool {
        let flow_table = &self.flow_tables[FlowKind::Established as usize];
        if flow_table.len() >= MAX_TRACKED_TCP_CONNECTIONS
            && self
                .next_eviction_scan_at
                .rearm_if_expired(now, EVICTION_SCAN_INTERVAL)
        {
            let idle_flow_entries =
                flow_table
                    .iter_including_expired()
                    .filter(|(_, flow_entry)| {
                        let max_idle_time = match flow_entry.value.local {
                            TcpHalfState::Fin => HALF_CLOSED_EVICTION_IDLE_TIME,
                            _ => EVICTION_IDLE_TIME,
                        };
                        flow_entry.expires_at.duration_since(now) + max_idle_time
                            <= ESTABLISHED_TCP_LIFETIME
                    });
            for flow_key in idle_flow_entries
                .map(|(flow_key, _)| *flow_key)
                .collect::<Vec<_>>()
            {
                self.remove_entry(FlowKind::Established, flow_key);
            }
        }
        self.flow_tables[FlowKind::Established as usize].len() < MAX_TRACKED_TCP_CONNECTIONS
    }

    /// Applies `update_tcp_state` to the state of a TCP connection that the local host opened.
    /// Returns whether `flow_key` matches such a connection.
    pub fn update_connection(
        &mut self,
        now: Instant,
        flow_key: FlowKey,
        update_tcp_state: impl FnOnce(&mut TcpState),
    ) -> bool {
        let Some(previous_state) = self.get_tcp_state(now, flow_key) else {
            return false;
        };
        let mut tcp_state = previous_state;
        update_tcp_state(&mut tcp_state);
        if tcp_state == previous_state {
            self.refresh_entry(now, FlowKind::from_tcp_state(tcp_state), flow_key);
        } else {
            self.set_tcp_state(now, flow_key, tcp_state);
        }
        true
    }

    /// Removes a closed connection that the host opened, when a peer's SYN reuses its ports.
    pub fn remove_closed_connection(&mut self, flow_key: FlowKey) {
        self.remove_entry(FlowKind::Transient, flow_key);
    }

    /// Tracks an existing TCP connection that the kernel reports as opened by the local host.
    pub fn adopt_connection(
        &mut self,
        now: Instant,
        local_address: SocketAddr,
        remote_address: SocketAddr,
    ) {
        let flow_key = FlowKey {
            local: (local_address.ip(), local_address.port()),
            remote: (remote_address.ip(), remote_address.port()),
            protocol: PROTOCOL_TCP,
            has_zero_echo_id: false,
        };
        self.set_tcp_state(now, flow_key, TcpState::ESTABLISHED);
    }

    /// Starts tracking a non-TCP flow that the local host initiated.
    pub fn start_local_flow(&mut self, now: Instant, flow_key: FlowKey) {
        let tcp_state = TcpState::default();
        self.insert_entry(
            now,
            FlowKind::Local,
            flow_key,
            tcp_state,
            DEFAULT_FLOW_LIFETIME,
        );
    }

    pub fn refresh_local_flow(&mut self, now: Instant, flow_key: FlowKey) -> bool {
        self.refresh_entry(now, FlowKind::Local, flow_key)
    }

    pub fn remove_local_flow(&mut self, flow_key: FlowKey) {
        self.remove_entry(FlowKind::Local, flow_key);
    }

    /// Starts tracking, or refreshes, a flow that a peer initiated.
    pub fn track_remote_flow(&mut self, now: Instant, flow_key: FlowKey) {
        if !self.refresh_exact_remote_flow(now, flow_key) {
            let tcp_state = TcpState::default();
            self.insert_entry(
                now,
                FlowKind::Remote,
                flow_key,
                tcp_state,
                DEFAULT_FLOW_LIFETIME,
            );
        }
    }

    /// Refreshes the non-TCP flow `flow_key` if a peer is known to have initiated it. Returns
    /// whether the flow was refreshed.
    pub fn refresh_exact_remote_flow(&mut self, now: Instant, flow_key: FlowKey) -> bool {
        self.refresh_entry(now, FlowKind::Remote, flow_key)
    }

    /// Refreshes the non-TCP flow `flow_key` if a peer may have initiated it, which includes
    /// matches of wildcard entries. Returns whether the flow was refreshed.
    pub fn refresh_remote_flow(&mut self, now: Instant, flow_key: FlowKey) -> bool {
        let mut remote_flow_kinds = FlowKind::REMOTE_KINDS.into_iter();
        remote_flow_kinds.any(|flow_kind| self.refresh_entry(now, flow_kind, flow_key))
    }

    pub fn is_remotely_initiated(&self, now: Instant, flow_key: FlowKey) -> bool {
        let mut remote_flow_kinds = FlowKind::REMOTE_KINDS.into_iter();
        remote_flow_kinds.any(|flow_kind| self.get_flow_state(now, flow_kind, flow_key).is_some())
    }

    /// Returns whether the local host initiated the flow `flow_key`, for any protocol.
    pub fn is_locally_initiated(&self, now: Instant, flow_key: FlowKey) -> bool {
        match flow_key.protocol {
            PROTOCOL_TCP => self.get_tcp_state(now, flow_key).is_some(),
            _ => self
                .get_flow_state(now, FlowKind::Local, flow_key)
                .is_some(),
        }
    }

    /// Records that the local host has sent to a multicast group from the local port of `flow_key`,
    /// so that replies to that port are accepted.
    pub fn expect_multicast_replies(&mut self, now: Instant, flow_key: FlowKey) {
        let flow_key = FlowKey {
            remote: WILDCARD_ENDPOINT,
            ..flow_key
        };
        // The entry is extended in place, so that a multicast stream does not write a journal
        // record for each packet.
        match self.flow_tables[FlowKind::Local as usize].get_mut(now, &flow_key) {
            Some(flow_entry) => flow_entry.expires_at = now + MULTICAST_REPLY_LIFETIME,
            None => {
                let tcp_state = TcpState::default();
                self.insert_entry(
                    now,
                    FlowKind::Local,
                    flow_key,
                    tcp_state,
                    MULTICAST_REPLY_LIFETIME,
                );
            }
        }
    }

    pub fn is_multicast_reply(&self, now: Instant, flow_key: FlowKey) -> bool {
        let flow_key = FlowKey {
            remote: WILDCARD_ENDPOINT,
            ..flow_key
        };
        self.get_flow_state(now, FlowKind::Local, flow_key)
            .is_some()
    }

    /// Iterates over the open TCP connections and the recently used flows, each with whether the
    /// local host initiated it. TCP connections that peers opened are not tracked.
    pub fn iter_active_flows(&self, now: Instant) -> impl Iterator<Item = (FlowKey, bool)> {
        use FlowKind::{Established, Local, Remote, Transient};
        [Established, Transient, Local, Remote]
            .into_iter()
            .flat_map(move |flow_kind| {
                let flow_entries = self.flow_tables[flow_kind as usize].iter_including_expired();
                flow_entries.filter_map(move |(flow_key, flow_entry)| {
                    let max_idle_time = match (flow_kind, flow_key.protocol) {
                        (Established, _) => ESTABLISHED_TCP_LIFETIME,
                        (_, PROTOCOL_TCP | PROTOCOL_UDP) => ACTIVE_FLOW_PERIOD,
                        _ => ACTIVE_PORTLESS_FLOW_PERIOD,
                    };
                    let is_active = now + (flow_kind.idle_lifetime() - max_idle_time)
                        < flow_entry.expires_at
                        && flow_key.remote != WILDCARD_ENDPOINT
                        && (flow_kind != Transient || flow_entry.value.remote == TcpHalfState::Fin);
                    is_active.then_some((*flow_key, flow_kind != Remote))
                })
            })
    }

    pub fn count_entries(&self) -> usize {
        self.flow_tables.iter().map(ExpiringMap::len).sum()
    }

    /// Starts recording flow table changes in the journal. The event loop must then call
    /// `drain_journal` after every input.
    pub fn enable_journal(&mut self) {
        self.pending_journal_records.get_or_insert_default();
    }

    pub fn drain_journal(&mut self) -> impl Iterator<Item = FlowRecord> {
        self.pending_journal_records
            .iter_mut()
            .flat_map(|flow_records| flow_records.drain(..))
    }

    /// Returns a journal record for each unexpired flow entry.
    pub fn take_snapshot(&self, now: Instant) -> impl Iterator<Item = FlowRecord> {
        FlowKind::ALL.into_iter().flat_map(move |flow_kind| {
            let flow_entries = self.flow_tables[flow_kind as usize].iter_including_expired();
            flow_entries
                .filter(move |(_, flow_entry)| now < flow_entry.expires_at)
                .map(move |(flow_key, flow_entry)| {
                    FlowRecord::new(
                        flow_kind,
                        *flow_key,
                        flow_entry.value,
                        flow_entry.expires_at,
                    )
                })
        })
    }

    /// Replays `flow_records`, with each remaining lifetime measured from
    /// `lifetime_reference_time`.
    pub fn restore_records(
        &mut self,
        now: Instant,
        lifetime_reference_time: Instant,
        flow_records: impl IntoIterator<Item = FlowRecord>,
    ) {
        let mut latest_flow_records = BTreeMap::new();
        for flow_record in flow_records {
            latest_flow_records.insert((flow_record.kind, flow_record.key), flow_record);
        }
        for flow_record in latest_flow_records.into_values() {
            let expires_at = Instant::ZERO + millis(flow_record.expires_at_ms);
            let remaining_lifetime = expires_at
                .duration_since(lifetime_reference_time)
                .min(flow_record.kind.idle_lifetime());
            let tcp_state = flow_record.tcp.unwrap_or(match flow_record.kind {
                FlowKind::Established => TcpState::ESTABLISHED,
                _ => TcpState::SYN_SENT,
            });
            match flow_record.kind {
                _ if remaining_lifetime.is_zero() => {}
                flow_kind @ (FlowKind::Established | FlowKind::Transient)
                    if flow_kind != FlowKind::from_tcp_state(tcp_state) => {}
                flow_kind => self.insert_entry(
                    now,
                    flow_kind,
                    flow_record.key,
                    tcp_state,
                    remaining_lifetime,
                ),
            }
        }
    }
}
