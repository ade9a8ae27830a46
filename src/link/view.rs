//! A read-only view of the link layer's state, for the layers above it.

use std::net::{IpAddr, SocketAddr};

use super::congestion::CongestionEstimates;
use super::context::CommonLinkLayerState;
use super::discovery::dial::PeerDialler;
use super::discovery::hubs::HubConnector;
use super::discovery::nat;
use super::path::endpoint::{Endpoint, HostAddress};
use super::path::hello::DUPLICATE_IDENTITY_WARNING_DURATION;
use super::path::link::PeerHelloStatus;
use super::peers::{PeerTable, PersistedPeer};
use super::{neighbours, sample};
use crate::crypto::aead::SessionCipherAlgorithm;
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;
use crate::wire::diagnostic::{LinkSample, NatMapping};
use crate::wire::features::FeatureSet;
use crate::wire::link_setup::CandidateExchange;

/// A WebSocket URL to dial, with the information needed to decide whether to trust it.
pub struct WebSocketDialTarget {
    pub websocket_address: PeerAddress,
    /// The member that published the URL, or `None` if the URL comes from this node's config or
    /// from the member that invited this node.
    pub url_publisher: Option<UrlPublisherAddresses>,
}

/// The known addresses of the member that published a URL.
pub struct UrlPublisherAddresses {
    /// The IP address at which this node last had a UDP link to the member that published the URL.
    pub last_udp_link_ip: Option<IpAddr>,
    /// The addresses that the member advertises for itself, which are unverified.
    pub self_advertised_ips: Vec<IpAddr>,
}

pub struct LinkReport {
    pub path_endpoint: Endpoint,
    /// This node's UDP address as observed by the neighbour.
    pub observed_address: Option<SocketAddr>,
    /// The largest datagram size in use. `None` until large frames have been sent.
    pub path_mtu: Option<usize>,
    pub is_publicly_reachable: bool,
    pub is_radio: bool,
    pub is_paced: bool,
    /// Number of packets queued behind the congestion window.
    pub queued_packet_count: usize,
}

#[derive(Clone, Copy)]
pub struct LinksView<'a> {
    peers: &'a PeerTable,
    shared_state: &'a CommonLinkLayerState,
    peer_dialler: &'a PeerDialler,
    hub_connector: &'a HubConnector,
}

impl<'a> LinksView<'a> {
    pub(super) fn new(
        peer_table: &'a PeerTable,
        shared_link_state: &'a CommonLinkLayerState,
        peer_dialler: &'a PeerDialler,
        hub_connector: &'a HubConnector,
    ) -> Self {
        Self {
            hub_connector,
            peers: peer_table,
            shared_state: shared_link_state,
            peer_dialler,
        }
    }

    pub fn get_link_report(self, neighbour_id: NodeId) -> Option<LinkReport> {
        let link = self.peers.get(neighbour_id)?.link.as_ref()?;
        Some(LinkReport {
            path_endpoint: link.active_endpoint,
            observed_address: link.reported_peer_status().observed_address,
            path_mtu: link.path_mtu.get_measured_datagram_len(),
            is_publicly_reachable: link.reported_peer_status().is_publicly_reachable,
            is_radio: self
                .shared_state
                .underlay_network
                .find_radio_interface_address(link.active_endpoint)
                .is_some(),
            is_paced: link.frame_sender.transmission_discipline.is_paced(),
            queued_packet_count: link.frame_sender.send_queue.len(),
        })
    }

    /// Returns the figures of the link to `neighbour_id` that users see.
    pub fn sample_link(self, now: Instant, neighbour_id: NodeId) -> Option<LinkSample> {
        let link = self.peers.get(neighbour_id)?.link.as_ref()?;
        let declared_bps =
            (self.shared_state.underlay_network).get_declared_capacity(link.active_endpoint);
        Some(sample::sample_link(now, link, declared_bps))
    }

    pub fn classify_nat_mapping(self) -> NatMapping {
        nat::classify_nat_mapping(self.peers, &self.shared_state.underlay_network)
    }

    /// Returns the congestion controller's estimates, or `None` if the link is not under congestion
    /// control.
    pub fn get_congestion_estimates(
        self,
        now: Instant,
        neighbour_id: NodeId,
    ) -> Option<CongestionEstimates> {
        let link = self.peers.get(neighbour_id)?.link.as_ref()?;
        Some(
            link.frame_sender
                .transmission_discipline
                .congestion_controller()?
                .get_estimates(now),
        )
    }

    pub fn is_congestion_controlled(self, neighbour_id: NodeId) -> bool {
        let link = self
            .peers
            .get(neighbour_id)
            .and_then(|peer| peer.link.as_ref());
        link.is_some_and(|link| {
            link.frame_sender
                .transmission_discipline
                .is_congestion_controlled()
        })
    }

    /// Returns the total size in bytes of the frames buffered on all links.
    #[cfg(test)]
    pub fn buffered_bytes(self) -> usize {
        self.shared_state.link_output.buffer_pool.bytes_in_use()
    }

    /// Returns the features that the member `node_id` advertised in its last handshake with this
    /// node.
    pub fn get_peer_features(self, node_id: NodeId) -> Option<FeatureSet> {
        self.peers.get(node_id)?.features()
    }

    /// Returns the cipher that currently encrypts frames to `node_id`.
    pub fn get_peer_cipher(self, node_id: NodeId) -> Option<SessionCipherAlgorithm> {
        self.peers.get(node_id)?.sessions.current_cipher()
    }

    pub fn is_post_quantum(self, node_id: NodeId) -> bool {
        self.peers
            .get(node_id)
            .is_some_and(|peer| peer.sessions.is_post_quantum())
    }

    /// The members whose traffic is blocked because no ML-KEM exchange with them completes.
    pub fn list_peers_with_failing_kem_exchange(self) -> impl Iterator<Item = NodeId> {
        let failing_peers = self
            .peers
            .iter()
            .filter(|peer| peer.sessions.is_kem_exchange_failing());
        failing_peers.map(|peer| peer.node_id)
    }

    /// Returns the time at which the latest handshake with the member `node_id` was rejected
    /// because of a missing required feature.
    pub fn get_handshake_rejection_time(self, node_id: NodeId) -> Option<Instant> {
        self.peers.get(node_id)?.handshake_rejected_at()
    }

    pub fn peer_has_feature(self, node_id: NodeId, required_feature: FeatureSet) -> bool {
        self.peers
            .get(node_id)
            .is_some_and(|peer| peer.has_feature(required_feature))
    }

    /// Returns when a frame or beacon was last received from `node_id`.
    pub fn last_received_at(self, node_id: NodeId) -> Option<Instant> {
        self.peers.get(node_id)?.last_received_at()
    }

    /// Returns the members that once had a link and now have no healthy one, each with the time of
    /// its last received frame or beacon.
    pub fn iter_former_neighbours(self) -> impl Iterator<Item = (NodeId, Instant)> {
        let peers_without_healthy_link = self.peers.iter().filter(|peer| !peer.has_healthy_link());
        peers_without_healthy_link.filter_map(|peer| Some((peer.node_id, peer.last_received_at()?)))
    }

    /// Returns the nodes, including the local one, whose identity was recently detected on two
    /// machines.
    pub fn find_duplicate_identities(self, now: Instant) -> impl Iterator<Item = NodeId> {
        let local_node_profile = &self.shared_state.local_profile;
        let peer_table = self
            .peers
            .iter()
            .map(|peer| (peer.node_id, peer.duplicate_identity_seen_at()));
        let duplicate_sighting_times = peer_table.chain([(
            local_node_profile.node_id(),
            local_node_profile.duplicate_identity_seen_at(),
        )]);
        duplicate_sighting_times
            .filter(move |(_, seen_at)| {
                seen_at.is_some_and(|detected_at| {
                    now.duration_since(detected_at) < DUPLICATE_IDENTITY_WARNING_DURATION
                })
            })
            .map(|(node_id, _)| node_id)
    }

    pub fn is_in_beacon_range(self, now: Instant, node_id: NodeId) -> bool {
        self.peers
            .get(node_id)
            .is_some_and(|peer| peer.lan_presence.is_in_beacon_range(now))
    }

    pub fn count_peers_in_beacon_range(self, now: Instant) -> usize {
        self.peers.count_peers_in_range(now)
    }

    /// Returns whether any neighbour's last reported roster digest matches the local roster.
    pub fn is_roster_synchronised(self) -> bool {
        self.iter_statuses_with_matching_roster().next().is_some()
    }

    /// Returns whether any neighbour reports a matching roster digest and is not itself waiting for
    /// the policy.
    pub fn is_roster_confirmed(self) -> bool {
        self.iter_statuses_with_matching_roster()
            .any(|peer_status| !peer_status.is_awaiting_policy)
    }

    /// Returns the neighbours that report the same roster digest as this node and are not waiting
    /// to receive the access policy.
    pub fn list_roster_confirming_neighbours(self) -> Vec<NodeId> {
        let roster_digest = self.shared_state.local_profile.roster_digest();
        let roster_confirming_peers = self.peers.iter().filter(|peer| {
            let peer_status = peer.link.as_ref().map(|link| link.reported_peer_status());
            peer_status.is_some_and(|peer_status| {
                peer_status.matches_roster_digest(roster_digest) && !peer_status.is_awaiting_policy
            })
        });
        roster_confirming_peers.map(|peer| peer.node_id).collect()
    }

    fn iter_statuses_with_matching_roster(self) -> impl Iterator<Item = &'a PeerHelloStatus> {
        let peer_statuses = self
            .peers
            .iter()
            .filter_map(|peer| Some(peer.link.as_ref()?.reported_peer_status()));
        peer_statuses.filter(|peer_status| {
            peer_status.matches_roster_digest(self.shared_state.local_profile.roster_digest())
        })
    }

    /// Returns whether the member that responded at the dialled address `seed_address` still has a
    /// healthy link.
    pub fn is_seed_connected(self, seed_address: SocketAddr) -> bool {
        let responding_peer = self
            .peer_dialler
            .find_node_by_endpoint(seed_address.into())
            .and_then(|node_id| self.peers.get(node_id));
        responding_peer.is_some_and(|peer| peer.has_healthy_link())
    }

    /// Returns the addresses that this node dials: those of the config, the invite and the hubs.
    pub fn dialled_addresses(self) -> impl Iterator<Item = &'a PeerAddress> {
        self.peer_dialler
            .iter_seed_addresses()
            .chain(self.hub_connector.iter_hub_addresses())
    }

    pub fn find_dialled_address(self, endpoint: Endpoint) -> Option<&'a PeerAddress> {
        self.dialled_addresses().find(|address| {
            Endpoint::from_peer_address(address)
                .is_some_and(|dialled_endpoint| dialled_endpoint.is_same_path(endpoint))
        })
    }

    pub fn find_dial_target(self, endpoint: Endpoint) -> Option<WebSocketDialTarget> {
        let address = self.find_dialled_address(endpoint)?;
        let is_seed = self
            .peer_dialler
            .iter_seed_addresses()
            .any(|seed_address| seed_address == address);
        let find_hub = |address| {
            self.hub_connector
                .find_hub_by_endpoint(Endpoint::from_peer_address(address)?)
        };
        let hub_id = find_hub(address);
        let url_publisher_addresses = (!is_seed).then(|| UrlPublisherAddresses {
            last_udp_link_ip: hub_id.and_then(|hub_id| self.peers.get(hub_id)?.verified_ip()),
            self_advertised_ips: (self.hub_connector.iter_hub_addresses())
                .filter(|published_address| {
                    !published_address.uses_stream_transport()
                        && find_hub(published_address) == hub_id
                })
                .filter_map(|published_address| Some(published_address.to_socket_address()?.ip()))
                .collect(),
        });
        Some(WebSocketDialTarget {
            websocket_address: address.clone(),
            url_publisher: url_publisher_addresses,
        })
    }

    /// Returns whether the member at the other end of `path_endpoint` responds to probes, on that
    /// path or another.
    pub fn is_responsive(self, path_endpoint: Endpoint) -> bool {
        self.peers.iter().any(|peer| {
            peer.candidate_paths.contains_endpoint(path_endpoint) && peer.has_healthy_link()
        })
    }

    /// Returns whether a member has authenticated at the other end of `path_endpoint`.
    pub fn is_authenticated_path(self, path_endpoint: Endpoint) -> bool {
        self.peers.iter().any(|peer| {
            peer.candidate_paths.contains_endpoint(path_endpoint)
                && peer.sessions.has_usable_session()
        })
    }

    /// Returns this node's publicly reachable address in one address family. See
    /// [`nat::select_reachable_address`].
    pub fn find_public_address(
        self,
        is_ipv4: bool,
        advertised_address: Option<SocketAddr>,
        configured_public_address: Option<SocketAddr>,
    ) -> Option<SocketAddr> {
        nat::select_reachable_address(
            self.peers,
            self.shared_state,
            is_ipv4,
            advertised_address,
            configured_public_address,
        )
    }

    /// Returns the largest pacing delay of any paced link, or zero if no link is paced.
    pub fn max_pacing_delay(self) -> Duration {
        neighbours::get_max_pacing_delay(self.shared_state.link_output.neighbours())
    }

    pub fn listen_port(self) -> u16 {
        self.shared_state.underlay_network.listen_port()
    }

    pub fn mapped_address(self) -> Option<SocketAddr> {
        self.shared_state.underlay_network.mapped_address()
    }

    pub fn host_addresses(self) -> &'a [HostAddress] {
        self.shared_state.underlay_network.host_addresses()
    }

    pub fn handshake_count(self) -> u64 {
        self.shared_state.handshaker.completed_handshake_count()
    }

    /// Returns the current epoch (process incarnation) of `node_id`, which may be the local node or
    /// a peer.
    pub fn get_process_epoch(self, node_id: NodeId) -> Option<u64> {
        let local_node_profile = &self.shared_state.local_profile;
        if node_id == local_node_profile.node_id() {
            Some(local_node_profile.process_epoch())
        } else {
            self.peers.get(node_id)?.remote_process_epoch()
        }
    }

    pub fn to_persisted_peers(self) -> Vec<PersistedPeer> {
        self.peers.to_persisted_peers()
    }

    pub fn local_endpoints(self) -> Vec<SocketAddr> {
        nat::collect_local_candidates(self.peers, &self.shared_state.underlay_network)
    }

    /// Builds a message with this node's candidate endpoints for NAT traversal. If
    /// `should_request_reply` is set, the receiver replies with its own candidates.
    pub(super) fn build_local_candidate_exchange(
        self,
        should_request_reply: bool,
    ) -> CandidateExchange {
        let local_id = self.shared_state.local_profile.node_id();
        CandidateExchange {
            is_reply_requested: should_request_reply,
            candidate_endpoints: self
                .local_endpoints()
                .into_iter()
                .map(|endpoint| (local_id, endpoint))
                .collect(),
        }
    }

    pub fn reflexive_addresses(self) -> impl Iterator<Item = (SocketAddr, SocketAddr)> {
        nat::iter_reflexive_addresses(self.peers, &self.shared_state.underlay_network)
    }

    pub fn publicly_reachable_neighbours(self) -> impl Iterator<Item = (NodeId, SocketAddr)> {
        nat::iter_dialable_neighbours(self.peers)
    }

    pub fn build_entry_point_list(self, neighbour_id: NodeId) -> Option<CandidateExchange> {
        nat::build_entry_point_list(self.peers, neighbour_id)
    }
}
