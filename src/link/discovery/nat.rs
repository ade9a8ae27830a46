//! NAT traversal by hole punching. Two nodes whose traffic is relayed exchange their candidate
//! addresses and probe them simultaneously, which opens both NATs.

use std::net::SocketAddr;

use super::connect_backoff::INITIAL_CONNECT_TIMEOUT;
use crate::link::context::{CommonLinkLayerState, LinkContext};
use crate::link::path::endpoint::is_dialable;
use crate::link::path::link::Link;
use crate::link::path::underlay::UnderlayNetwork;
use crate::link::peers::PeerTable;
use crate::roster::{Roster, subnet};
use crate::wire::NodeId;
use crate::wire::diagnostic::NatMapping;
use crate::wire::link_setup::CandidateExchange;

/// The maximum number of reflexive addresses (this node's address as neighbours observe it) that
/// are offered as candidates.
const MAX_REFLEXIVE_ADDRESSES: usize = 3;

/// Returns this node's candidate addresses, starting with those most likely to be reachable from
/// outside the LAN.
pub fn collect_local_candidates(
    peer_table: &PeerTable,
    underlay: &UnderlayNetwork,
) -> Vec<SocketAddr> {
    let mut candidate_addresses: Vec<SocketAddr> = underlay.mapped_address().into_iter().collect();
    let mut add_candidate_address = |address: SocketAddr| {
        let is_new_candidate_address =
            is_dialable(address) && !candidate_addresses.contains(&address);
        candidate_addresses.extend(is_new_candidate_address.then_some(address));
        is_new_candidate_address
    };
    let reflexive_addresses = iter_reflexive_addresses(peer_table, underlay)
        .map(|(_, reflexive_address)| reflexive_address);
    let nat_translated_addresses =
        reflexive_addresses.filter(|address| !underlay.is_local_address(address.ip()));
    nat_translated_addresses
        .filter(|address| add_candidate_address(*address))
        .take(MAX_REFLEXIVE_ADDRESSES)
        .for_each(drop);
    for local_interface_address in underlay.host_addresses() {
        add_candidate_address(SocketAddr::new(
            local_interface_address.ip_with_prefix.addr(),
            underlay.listen_port(),
        ));
    }
    candidate_addresses.truncate(CandidateExchange::MAX_ENDPOINTS);
    candidate_addresses
}

/// Returns, for each working link that leaves the LAN, the neighbour's address and this node's
/// address as that neighbour observes it.
pub fn iter_reflexive_addresses(
    peer_table: &PeerTable,
    underlay: &UnderlayNetwork,
) -> impl Iterator<Item = (SocketAddr, SocketAddr)> {
    let links = peer_table.iter().filter_map(|peer| peer.link.as_ref());
    let wan_links =
        links.filter(|link| !link.is_suspect() && !underlay.is_lan_path(link.active_endpoint));
    wan_links.filter_map(|link| {
        Some((
            link.active_endpoint.remote_address,
            link.reported_peer_status().observed_address?,
        ))
    })
}

/// Classifies this node's IPv4 NAT by the addresses at which its neighbours observe it.
pub fn classify_nat_mapping(peers: &PeerTable, underlay: &UnderlayNetwork) -> NatMapping {
    let observed_addresses: Vec<SocketAddr> = iter_reflexive_addresses(peers, underlay)
        .map(|(_, observed_address)| observed_address)
        .filter(SocketAddr::is_ipv4)
        .collect();
    let is_untranslated = |address: &SocketAddr| underlay.is_local_address(address.ip());
    match observed_addresses[..] {
        [] => NatMapping::Unknown,
        _ if underlay.mapped_address().is_some()
            || observed_addresses.iter().all(is_untranslated) =>
        {
            NatMapping::Open
        }
        [address] if address.port() != underlay.listen_port() => NatMapping::PortChanged,
        [first_address, ..]
            if (observed_addresses.iter())
                .any(|address| address.port() != first_address.port()) =>
        {
            NatMapping::PerDestination
        }
        _ => NatMapping::Stable,
    }
}

/// Selects the address at which any node can dial this node, for IPv4 if `is_ipv4` and otherwise
/// for IPv6. `advertised_address` is kept until a neighbour observes a different address, so a
/// restart or a lost link changes nothing. `configured_public_address` is used without
/// verification.
pub fn select_reachable_address(
    peer_table: &PeerTable,
    shared_link_state: &CommonLinkLayerState,
    is_ipv4: bool,
    advertised_address: Option<SocketAddr>,
    configured_public_address: Option<SocketAddr>,
) -> Option<SocketAddr> {
    let underlay = &shared_link_state.underlay_network;
    // Peers on the LAN discover this node by its beacons, so the addresses that they observe are
    // ignored.
    let is_lan_link = |link: &Link| {
        shared_link_state.link_settings.beacons_enabled
            && underlay.is_lan_path(link.active_endpoint)
    };
    let wan_peers = peer_table
        .iter()
        .filter(|peer| peer.has_healthy_link() && !peer.link.as_deref().is_some_and(is_lan_link));
    let observed_addresses = wan_peers.filter_map(|peer| {
        Some((
            peer.link
                .as_ref()?
                .reported_peer_status()
                .observed_address?,
            peer.connected_unsolicited,
        ))
    });
    let observed_addresses: Vec<_> = observed_addresses
        .filter(|(observed_address, _)| {
            observed_address.is_ipv4() == is_ipv4 && is_dialable(*observed_address)
        })
        .collect();
    let is_local_listen_address = |observed_address: SocketAddr| {
        underlay.is_local_address(observed_address.ip())
            && observed_address.port() == underlay.listen_port()
    };
    let verified_address = observed_addresses
        .iter()
        .filter(|(observed_address, is_unsolicited)| {
            *is_unsolicited || is_local_listen_address(*observed_address)
        })
        .map(|(observed_address, _)| *observed_address);
    let verified_address = verified_address.max_by_key(|observed_address| {
        (
            subnet::is_public(observed_address.ip()),
            Some(*observed_address) == advertised_address,
        )
    });
    let is_address_confirmed = |address: &SocketAddr| {
        observed_addresses
            .iter()
            .any(|(observed_address, _)| observed_address == address)
    };
    underlay
        .mapped_address()
        .filter(|_| is_ipv4)
        .or(advertised_address
            .filter(|address| is_address_confirmed(address) && subnet::is_public(address.ip())))
        .or(verified_address)
        .or(configured_public_address)
        .or(advertised_address
            .filter(|address| observed_addresses.is_empty() || is_address_confirmed(address)))
}

/// Returns the neighbours that any node can dial, each with its address.
pub fn iter_dialable_neighbours(
    peer_table: &PeerTable,
) -> impl Iterator<Item = (NodeId, SocketAddr)> {
    peer_table.iter().filter_map(|peer| {
        let link = peer.link.as_ref().filter(|link| {
            link.reported_peer_status().is_publicly_reachable
                && !link.active_endpoint.is_stream()
                && is_dialable(link.active_endpoint.remote_address)
        })?;
        Some((peer.node_id, link.active_endpoint.remote_address))
    })
}

/// Builds the list of other dialable neighbours that is sent to the new neighbour `neighbour_id`
/// outside the LAN, as alternative entry points to the mesh.
pub fn build_entry_point_list(
    peer_table: &PeerTable,
    neighbour_id: NodeId,
) -> Option<CandidateExchange> {
    let other_neighbours =
        iter_dialable_neighbours(peer_table).filter(|(node_id, _)| *node_id != neighbour_id);
    let entry_point_addresses: Vec<_> = other_neighbours
        .take(CandidateExchange::MAX_ENDPOINTS)
        .collect();
    let is_outside_lan = peer_table
        .get(neighbour_id)
        .is_some_and(|peer| !peer.lan_presence.is_on_lan());
    (is_outside_lan && !entry_point_addresses.is_empty()).then_some(CandidateExchange {
        is_reply_requested: false,
        candidate_endpoints: entry_point_addresses,
    })
}

pub fn handle_candidate_exchange(
    peer_table: &mut PeerTable,
    sender_id: NodeId,
    candidate_exchange: &CandidateExchange,
    roster: &Roster,
    link_context: &mut LinkContext<'_>,
) {
    let mut should_hole_punch = false;
    for (candidate_node_id, address) in candidate_exchange.candidate_endpoints.iter().copied() {
        // An address that this host also has, such as a container bridge's, is the same on many
        // hosts, so it is not a usable candidate.
        let is_local_listen_address = link_context.underlay_network.is_local_address(address.ip())
            && address.port() == link_context.underlay_network.listen_port();
        let is_address_usable = is_dialable(address)
            && !is_local_listen_address
            && link_context
                .underlay_network
                .is_outside_tunnel(address.into());
        if !is_address_usable
            || candidate_node_id == link_context.local_profile.node_id()
            || roster.get_active_member(candidate_node_id).is_none()
        {
            continue;
        }
        let peer = peer_table.get_or_insert(candidate_node_id);
        if candidate_node_id == sender_id {
            peer.candidate_paths.learn_path(address.into());
            should_hole_punch = true;
        } else if peer.last_known_address().is_none() {
            peer.store_unverified_address(address, link_context);
        }
    }
    let peer = peer_table.get_or_insert(sender_id);
    if should_hole_punch
        && peer
            .connect_backoff
            .try_accept_candidate_exchange(link_context.now)
    {
        peer.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
    }
}
