//! One simulated machine: its stored state, its node, and a minimal kernel model for joining
//! multicast groups.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::api::config::{DEFAULT_PORT, NodeConfig};
use crate::api::counters::TrafficVolume;
use crate::crypto::SecureRng;
use crate::ip::packet::{
    self, ALL_HOSTS_GROUP, ALL_NODES_GROUP, IpPacketInfo, PROTOCOL_IGMP, PROTOCOL_TCP, PROTOCOL_UDP,
};
use crate::ip::{group_listeners, icmp};
use crate::link::{Endpoint, HostAddress};
use crate::node::{Node, NodeEvent, PersistedState};
use crate::roster::Roster;
use crate::roster::invite::InvitePrivileges;
use crate::roster::keys::NodeIdentity;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::record::{NodeAdvertisement, RecordBody, RosterRecord};
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::version::ReleaseVersion;

/// The wall-clock time, since the Unix epoch, at which a simulation begins.
pub const INITIAL_WALL_TIME: Duration = seconds(1_800_000_000);
const APPLICATION_PORT: u16 = 5004;
const MAX_RETAINED_HOST_EVENTS: usize = 256;

pub struct SimHost {
    pub node: Option<Node>,
    pub persisted_state: PersistedState,
    pub config: NodeConfig,
    pub peer_addresses: Vec<SocketAddr>,
    /// The host's wall-clock time, since the Unix epoch, at virtual time zero.
    pub initial_wall_time: Duration,
    pub is_suspended: bool,
    pub wake_at: Instant,
    joined_groups: BTreeSet<IpAddr>,
    /// The node's most recent events.
    pub recent_node_events: Vec<NodeEvent>,
    pub icmp_error_count: u64,
    /// The TCP packets that the host has received. Packets are recorded only while this field is
    /// `Some`.
    pub received_tcp_segments: Option<Vec<Vec<u8>>>,
    /// Every packet that the host has received. Packets are recorded only while this field is
    /// `Some`.
    pub received_packets: Option<Vec<Vec<u8>>>,
    /// The datagrams that the host has sent. The byte count includes IP and UDP headers.
    pub sent_volume: TrafficVolume,
    pub wakeup_count: u64,
}

impl SimHost {
    /// Creates one host per name, all with the complete roster. The first is the founder.
    pub fn create_enrolled_hosts(member_names: Vec<Name>, rng: &mut SecureRng) -> Vec<Self> {
        let mut remaining_names = member_names.into_iter();
        let network_name = "sim".parse().expect("the literal is a valid name");
        let ipv4_range = "10.87.0.0/16"
            .parse()
            .expect("the literal is a valid prefix");
        let mut founder_membership = LocalMembership::create_network(
            network_name,
            ipv4_range,
            remaining_names.next().expect("`names` must not be empty"),
            rng,
        );
        let mut node_identities = vec![founder_membership.local_identity.clone()];
        for member_name in remaining_names {
            let node_identity = NodeIdentity::from_seed(rng.generate_secret());
            let member_record = founder_membership.sign_member_record(
                node_identity.public_keys(),
                member_name,
                &InvitePrivileges::default(),
                0,
            );
            founder_membership
                .roster
                .merge_records(member_record.as_slice());
            node_identities.push(node_identity);
        }
        let build_membership = |node_identity: NodeIdentity| LocalMembership {
            roster: founder_membership
                .roster
                .clone_for_node(node_identity.node_id),
            root_key: founder_membership
                .root_key
                .clone()
                .filter(|_| node_identity.node_id == founder_membership.local_identity.node_id),
            local_identity: node_identity,
            ..founder_membership.clone()
        };
        let sim_hosts = node_identities
            .into_iter()
            .map(|node_identity| Self::new(build_membership(node_identity).into()));
        let mut sim_hosts: Vec<Self> = sim_hosts.collect();
        Self::share_roster(&mut sim_hosts, founder_membership.roster.clone());
        sim_hosts
    }

    /// Gives each host a copy of `roster`, with the node advertisements that all hosts would have
    /// published on their first run.
    fn share_roster(sim_hosts: &mut [Self], mut roster: Roster) {
        let sign_advertisement = |sim_host: &Self| {
            let node_identity = &sim_host.persisted_state.membership.local_identity;
            let node_advertisement = NodeAdvertisement {
                features: FeatureSet::all_supported(),
                release_version: Some(ReleaseVersion::CURRENT),
                ..NodeAdvertisement::default()
            };
            RosterRecord::sign_unstamped(
                &RecordBody::NodeAdvertisement {
                    serial_number: 1,
                    advertisement: node_advertisement,
                },
                node_identity.node_id,
                &node_identity.signing_key,
                &roster.root_public_key,
            )
        };
        let advertisement_records: Vec<_> = sim_hosts.iter().map(sign_advertisement).collect();
        roster.merge_records(&advertisement_records);
        for sim_host in sim_hosts {
            sim_host.persisted_state.membership.roster = roster.clone_for_node(sim_host.node_id());
        }
    }

    /// Enrols `sim_hosts` again, so that the second host is an admin and has enrolled every later
    /// one.
    pub fn reenrol_through_admin(sim_hosts: &mut [Self]) {
        let mut signer_membership = sim_hosts[0].persisted_state.membership.clone();
        sim_hosts[0].reduce_to_enrolment_roster();
        signer_membership.roster = sim_hosts[0].persisted_state.membership.roster.clone();
        for (host_index, sim_host) in sim_hosts.iter().enumerate().skip(1) {
            let membership = &sim_host.persisted_state.membership;
            let invite_privileges = InvitePrivileges {
                admin: host_index == 1,
                ..InvitePrivileges::default()
            };
            let member_record = signer_membership.sign_member_record(
                membership.local_identity.public_keys(),
                membership.get_local_member().name.clone(),
                &invite_privileges,
                0,
            );
            signer_membership
                .roster
                .merge_records(member_record.as_slice());
            if host_index == 1 {
                signer_membership = LocalMembership {
                    roster: signer_membership.roster,
                    ..membership.clone()
                };
            }
        }
        Self::share_roster(sim_hosts, signer_membership.roster);
    }

    pub fn new(persisted_state: PersistedState) -> Self {
        Self {
            node: None,
            persisted_state,
            config: NodeConfig::default(),
            peer_addresses: Vec::new(),
            initial_wall_time: INITIAL_WALL_TIME,
            is_suspended: false,
            wake_at: Instant::NEVER,
            joined_groups: BTreeSet::new(),
            recent_node_events: Vec::new(),
            icmp_error_count: 0,
            received_tcp_segments: None,
            received_packets: None,
            sent_volume: TrafficVolume::default(),
            wakeup_count: 0,
        }
    }

    fn membership(&self) -> &LocalMembership {
        self.node
            .as_ref()
            .map_or(&self.persisted_state.membership, Node::membership)
    }

    /// Reduces the stored roster to the records that enrolment gives a joiner.
    pub fn reduce_to_enrolment_roster(&mut self) {
        let LocalMembership {
            roster,
            local_identity: node_identity,
            ..
        } = &mut self.persisted_state.membership;
        let network_definition_records = roster
            .iter_records()
            .filter(|roster_record| matches!(roster_record.body, RecordBody::Network(_)));
        let encoded_records: Vec<_> = network_definition_records
            .map(|roster_record| roster_record.bytes().to_vec())
            .chain(roster.get_credentials(node_identity.node_id))
            .collect();
        *roster = Roster::from_records(
            roster.root_public_key,
            node_identity.node_id,
            &encoded_records,
        )
        .expect("these records were valid");
    }

    pub fn node_id(&self) -> NodeId {
        self.persisted_state.membership.local_identity.node_id
    }

    pub fn member_name(&self) -> String {
        self.membership().get_local_member().name.to_string()
    }

    pub fn ipv4(&self) -> Ipv4Addr {
        self.membership().get_local_member().ipv4
    }

    pub fn is_group_member(&self, group_address: IpAddr) -> bool {
        self.joined_groups.contains(&group_address)
            || [
                Ipv4Addr::BROADCAST.into(),
                ALL_HOSTS_GROUP.into(),
                IpAddr::from(ALL_NODES_GROUP),
            ]
            .contains(&group_address)
    }

    pub fn boot_node(&mut self, now: Instant, host_addresses: Vec<HostAddress>, rng: SecureRng) {
        let wall_time = self.initial_wall_time + now.duration_since(Instant::ZERO);
        let mut node = Node::new(
            now,
            wall_time,
            self.persisted_state.clone(),
            self.config.clone(),
            DEFAULT_PORT,
            rng,
        );
        node.set_host_addresses(now, host_addresses);
        node.set_resolved_peers(now, &self.peer_addresses);
        node.handle_interface_reset(now);
        self.node = Some(node);
        self.is_suspended = false;
    }

    pub fn halt_node(&mut self) {
        if let Some(node) = self.node.take() {
            self.persisted_state = node.to_persisted_state();
        }
        self.wake_at = Instant::NEVER;
    }

    pub fn set_group_membership(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        is_group_member: bool,
    ) {
        self.joined_groups.remove(&group_address);
        self.joined_groups
            .extend(is_group_member.then_some(group_address));
        self.send_membership_report(
            now,
            if is_group_member {
                group_listeners::CHANGE_TO_EXCLUDE
            } else {
                group_listeners::CHANGE_TO_INCLUDE
            },
            group_address,
        );
    }

    fn send_membership_report(
        &mut self,
        now: Instant,
        group_record_type: u8,
        group_address: IpAddr,
    ) {
        if let Some(node) = &mut self.node {
            node.handle_host_packet(
                now,
                &mut group_listeners::build_membership_report(group_record_type, group_address),
                Default::default(),
            );
        }
    }

    pub fn build_udp_packet(&self, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
        let source_ip = match destination {
            IpAddr::V4(_) => IpAddr::from(self.ipv4()),
            IpAddr::V6(_) => self
                .membership()
                .roster
                .ipv6_prefix
                .to_node_address(self.node_id())
                .into(),
        };
        packet::build_udp_packet(
            (source_ip, APPLICATION_PORT).into(),
            (destination, APPLICATION_PORT).into(),
            payload,
        )
        .expect("the payload fits a datagram")
    }

    /// Drains the node's output. Returns the datagrams to send, and the ids of the packets that
    /// were delivered to applications.
    pub fn drain_output(&mut self, now: Instant) -> (Vec<(Endpoint, Vec<u8>)>, Vec<u64>) {
        let mut datagrams = Vec::new();
        let mut delivered_packet_ids = Vec::new();
        let mut has_received_igmp_query = false;
        let Some(node) = &mut self.node else {
            return (datagrams, delivered_packet_ids);
        };
        node.host_inbox().drain_packets(|bytes, _| {
            let packet_info = IpPacketInfo::parse(bytes)
                .expect("a node delivers only valid IP packets to its host");
            has_received_igmp_query |= packet_info.protocol == PROTOCOL_IGMP;
            if let Some(segments) = self
                .received_tcp_segments
                .as_mut()
                .filter(|_| packet_info.protocol == PROTOCOL_TCP)
            {
                segments.push(bytes.to_vec());
            }
            if let Some(packets) = &mut self.received_packets {
                packets.push(bytes.to_vec());
            }
            self.icmp_error_count += u64::from(icmp::is_icmp_error(&packet_info, bytes));
            let sim_packet_id = packet_info
                .get_transport_segment(bytes)
                .get(8..)
                .and_then(<[u8]>::first_chunk)
                .filter(|_| packet_info.protocol == PROTOCOL_UDP);
            delivered_packet_ids.extend(sim_packet_id.copied().map(u64::from_be_bytes));
        });
        for group_address in if has_received_igmp_query {
            self.joined_groups.clone()
        } else {
            BTreeSet::new()
        } {
            self.send_membership_report(now, group_listeners::MODE_IS_EXCLUDE, group_address);
        }
        if let Some(node) = &mut self.node {
            node.datagram_outbox().drain_batches(|datagram_batch| {
                datagrams.extend(
                    datagram_batch
                        .datagrams()
                        .map(|bytes| (datagram_batch.destination, bytes.to_vec())),
                )
            });
            self.recent_node_events
                .extend(std::iter::from_fn(|| node.poll_event()));
            self.recent_node_events.drain(
                ..self
                    .recent_node_events
                    .len()
                    .saturating_sub(MAX_RETAINED_HOST_EVENTS),
            );
        }
        (datagrams, delivered_packet_ids)
    }
}
