//! Resolves the host names in the `peers` setting, in the invite and in hubs' advertisements.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::broadcast::error::RecvError;

use crate::api::config::PeerAddress;
use crate::api::error_report::ErrorReport;
use crate::api::warning::DaemonSubsystem;
use crate::daemon::resolver::UnderlayResolver;
use crate::daemon::shared::SharedDaemonState;
use crate::node::NodeEvent;
use crate::time::{Duration, seconds};

/// The back-off range for resolving a host name again while its peer is unreachable. While all
/// peers are reachable, reachability is checked every `REACHABILITY_CHECK_INTERVAL`, and host names
/// are resolved every `LOOKUP_REFRESH_INTERVAL`.
const LOOKUP_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = seconds(1)..=seconds(30);
const REACHABILITY_CHECK_INTERVAL: Duration = seconds(5);
const LOOKUP_REFRESH_INTERVAL: Duration = seconds(600);
const MAX_ADDRESSES_PER_PEER: usize = 4;
/// Any member can advertise a host name, so these lookups use only a part of the resolver's
/// capacity.
const MAX_CONCURRENT_HUB_LOOKUPS: usize = 2;
const MAX_QUEUED_HUB_LOOKUPS: usize = 64;

pub async fn resolve_peer_socket_addresses(
    resolver: &UnderlayResolver,
    peer_address: &PeerAddress,
) -> anyhow::Result<Vec<SocketAddr>> {
    if let Ok(address) = peer_address.host.parse::<IpAddr>() {
        return Ok(vec![(address, peer_address.port).into()]);
    }
    if let Some((address, ipv6_zone_id)) = peer_address.split_zone() {
        let interface_index = (ipv6_zone_id
            .parse()
            .ok()
            .or_else(|| crate::os::get_interface_index(ipv6_zone_id)))
        .with_context(|| {
            format!(
                "cannot resolve {}: no interface is named {ipv6_zone_id}",
                peer_address.host
            )
        })?;
        return Ok(vec![
            SocketAddrV6::new(address, peer_address.port, 0, interface_index).into(),
        ]);
    }
    let resolved_addresses = resolver
        .resolve_address(peer_address)
        .await
        .with_context(|| format!("cannot resolve {}", peer_address.host))?;
    Ok(resolved_addresses
        .into_iter()
        .take(MAX_ADDRESSES_PER_PEER)
        .collect())
}

/// Resolves each hub name that the node requests. If a lookup fails, the node keeps the previous
/// result, and requests the name again when it next dials the hub.
pub async fn run_hub_name_resolver(shared_state: SharedDaemonState) {
    let mut event_receiver = shared_state.node_event_sender.subscribe();
    let mut queued_names = VecDeque::new();
    let mut running_lookups = FuturesUnordered::new();
    let resolver = &shared_state.underlay_resolver;
    let resolve_name = |hub_name: PeerAddress| async move {
        let lookup_result = resolve_peer_socket_addresses(resolver, &hub_name).await;
        (hub_name, lookup_result)
    };
    loop {
        tokio::select! {
            node_event = event_receiver.recv() => match node_event {
                Ok(NodeEvent::HubLookupNeeded(hub_name))
                    if queued_names.len() < MAX_QUEUED_HUB_LOOKUPS
                        && !queued_names.contains(&hub_name) =>
                {
                    queued_names.push_back(hub_name)
                }
                Err(RecvError::Closed) => return,
                _ => {}
            },
            Some((hub_name, lookup_result)) = running_lookups.next() => {
                send_hub_lookup_result(&shared_state, hub_name, lookup_result)
            }
        }
        while running_lookups.len() < MAX_CONCURRENT_HUB_LOOKUPS
            && let Some(hub_name) = queued_names.pop_front()
        {
            running_lookups.push(resolve_name(hub_name));
        }
    }
}

fn send_hub_lookup_result(
    shared_state: &SharedDaemonState,
    hub_name: PeerAddress,
    lookup_result: anyhow::Result<Vec<SocketAddr>>,
) {
    match lookup_result {
        Ok(addresses) => (shared_state.node_handle)
            .post_to_node(move |node, now| node.set_resolved_hub_name(now, &hub_name, &addresses)),
        Err(error) => tracing::debug!("{error:#}"),
    }
}

pub async fn run_peer_resolver(shared_daemon_state: SharedDaemonState) -> anyhow::Result<()> {
    let mut config_receiver = shared_daemon_state.config_sender.subscribe();
    let mut resolved_addresses = BTreeMap::new();
    let mut invite_seed_addresses = shared_daemon_state
        .node_handle
        .query_node(|node, _| node.invite_seed_addresses().to_vec())
        .await?;
    invite_seed_addresses.retain(|seed_address| seed_address.to_socket_address().is_none());
    loop {
        let mut configured_peers = config_receiver.borrow_and_update().peers.clone();
        configured_peers.extend_from_slice(&invite_seed_addresses);
        configured_peers.retain(|peer_address| !peer_address.uses_stream_transport());
        tokio::select! {
            change_result = config_receiver.changed() => change_result?,
            result = refresh_peer_addresses(&shared_daemon_state, &configured_peers, &mut resolved_addresses) => result?,
        }
    }
}

/// Keeps `resolved_addresses` up to date for `configured_peers`. The function returns only on an
/// error.
async fn refresh_peer_addresses(
    shared_daemon_state: &SharedDaemonState,
    configured_peers: &[PeerAddress],
    resolved_addresses: &mut BTreeMap<PeerAddress, Vec<SocketAddr>>,
) -> anyhow::Result<()> {
    // A host name's previously resolved addresses stay in use while its lookup fails, because the
    // resolver may be reachable only through the tunnel.
    resolved_addresses.retain(|peer_address, _| configured_peers.contains(peer_address));
    send_addresses_to_node(shared_daemon_state, resolved_addresses);
    let mut retry_interval = *LOOKUP_RETRY_INTERVAL_RANGE.start();
    loop {
        let mut lookup_errors = Vec::new();
        let mut pending_lookups: FuturesUnordered<_> = configured_peers
            .iter()
            .map(async |peer_address| {
                (
                    peer_address,
                    resolve_peer_socket_addresses(
                        &shared_daemon_state.underlay_resolver,
                        peer_address,
                    )
                    .await,
                )
            })
            .collect();
        while let Some((peer, result)) = pending_lookups.next().await {
            match result {
                Ok(addresses) => {
                    let _ = resolved_addresses.insert(peer.clone(), addresses);
                }
                // A lookup failure for an invite's host name is not reported, because that name is
                // only one of several bootstrap addresses and is soon discarded.
                Err(_)
                    if !shared_daemon_state
                        .config_sender
                        .borrow()
                        .peers
                        .contains(peer) => {}
                Err(error) => lookup_errors.push(format!("{error:#}")),
            }
            send_addresses_to_node(shared_daemon_state, resolved_addresses);
        }
        let warning = ErrorReport::new(format!(
            "in `peers`: {}; retrying",
            lookup_errors.join("; ")
        ));
        shared_daemon_state.warnings.set_error(
            DaemonSubsystem::PeerLookup,
            (!lookup_errors.is_empty()).then_some(warning),
        );
        let addresses_by_hostname: Vec<Vec<SocketAddr>> = configured_peers
            .iter()
            .filter(|peer_address| peer_address.host.parse::<IpAddr>().is_err())
            .map(|peer_address| {
                resolved_addresses
                    .get(peer_address)
                    .cloned()
                    .unwrap_or_default()
            })
            .collect();
        if addresses_by_hostname.is_empty() {
            return std::future::pending().await;
        }
        wait_for_next_lookup(
            shared_daemon_state,
            &addresses_by_hostname,
            &mut retry_interval,
        )
        .await?;
    }
}

fn send_addresses_to_node(
    shared_daemon_state: &SharedDaemonState,
    resolved_addresses: &BTreeMap<PeerAddress, Vec<SocketAddr>>,
) {
    let socket_addresses: Vec<SocketAddr> =
        resolved_addresses.values().flatten().copied().collect();
    shared_daemon_state
        .node_handle
        .post_to_node(move |node, now| node.set_resolved_peers(now, &socket_addresses));
}

/// Waits until the peers' host names should be resolved again: first for `retry_interval`, and then
/// for as long as every peer is reachable, up to `LOOKUP_REFRESH_INTERVAL`.
async fn wait_for_next_lookup(
    shared_daemon_state: &SharedDaemonState,
    addresses_by_hostname: &[Vec<SocketAddr>],
    retry_interval: &mut Duration,
) -> anyhow::Result<()> {
    tokio::time::sleep(*retry_interval).await;
    *retry_interval = (*retry_interval * 2).min(*LOOKUP_RETRY_INTERVAL_RANGE.end());
    for _ in 0..LOOKUP_REFRESH_INTERVAL.as_secs() / REACHABILITY_CHECK_INTERVAL.as_secs() {
        let addresses_by_hostname = addresses_by_hostname.to_vec();
        if !shared_daemon_state
            .node_handle
            .query_node(move |node, _| {
                addresses_by_hostname.iter().all(|peer_addresses| {
                    peer_addresses
                        .iter()
                        .any(|address| node.link_layer().links_view().is_seed_connected(*address))
                })
            })
            .await?
        {
            break;
        }
        *retry_interval = *LOOKUP_RETRY_INTERVAL_RANGE.start();
        tokio::time::sleep(REACHABILITY_CHECK_INTERVAL).await;
    }
    Ok(())
}
