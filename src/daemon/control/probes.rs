//! Handles the requests that send a probe into the mesh and wait for the responses: ping, service
//! discovery, topology and packet capture.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::diagnosis::{find_other_member, run_procedure};
use super::handler::DaemonHandler;
use crate::aodv::table::RouteKey;
use crate::api::config::build_qos_constraints;
use crate::api::report::LinkStatus;
use crate::api::request::{FindService, GetTopology, LinkMeasurementMode, Ping};
use crate::api::response::{
    MeshTopology, PingHop, PingReport, ProviderList, ServiceProvider, TopologyLink, TopologyNode,
    TopologyReport,
};
use crate::daemon::shared::SharedDaemonState;
use crate::node::diagnose::{PathInspection, Procedure};
use crate::node::{Node, NodeEvent, TraceResult};
use crate::os::clock;
use crate::roster::Member;
use crate::time::{Duration, millis, seconds};
use crate::wire::diagnostic::{MeasurementDepth, ProbeTarget};
use crate::wire::probe::NeighbourReport;
use crate::wire::routing::{QosConstraints, RouteTarget, ServicePort};
use crate::wire::{NodeId, pcap};

/// Timeout for a request that needs route discovery. It exceeds the discovery's own timeout, so
/// that a discovery failure normally ends the wait.
const DISCOVERY_REQUEST_TIMEOUT: Duration = seconds(8);
/// The time that service discovery waits for other providers at the same distance after the first
/// provider has replied.
const PROVIDER_COLLECTION_DELAY: Duration = millis(150);
/// Timeout for the trace that confirms that a known provider still offers the service.
const SERVICE_PROVIDER_TRACE_TIMEOUT: Duration = seconds(1);
const TOPOLOGY_QUERY_TIMEOUT: Duration = millis(700);
/// The time after which the topology is queried again if a link was being measured.
const LINK_MEASUREMENT_DELAY: Duration = millis(800);
/// Timeout for the hops' figures of a ping that does not wait for measurements, so that a lost probe
/// does not hold back the reply.
const HOP_SAMPLING_TIMEOUT: Duration = millis(400);
const MAX_TOPOLOGY_NODES: usize = 200;
/// A path is delayed if its RTT has risen by more than both this value and its minimum RTT.
const MAX_HEALTHY_RTT_RISE: Duration = millis(20);

impl DaemonHandler for Ping {
    async fn handle_request(self, daemon_state: &SharedDaemonState) -> anyhow::Result<PingReport> {
        let qos_constraints = build_qos_constraints(self.max_delay, self.min_bandwidth);
        let member = find_other_member(daemon_state, self.member).await?;
        let probe_target = ProbeTarget::Member(member.id);
        let sample_hops = async || {
            let hop_sampling = run_procedure(daemon_state, PathInspection::new(probe_target, None));
            match self.link_measurement {
                LinkMeasurementMode::Skip | LinkMeasurementMode::Start => {
                    tokio::time::timeout(HOP_SAMPLING_TIMEOUT, hop_sampling)
                        .await
                        .unwrap_or(Ok(Vec::new()))
                }
                LinkMeasurementMode::Wait | LinkMeasurementMode::WaitIfDelayed => {
                    hop_sampling.await
                }
            }
        };
        // The existing figures are sampled during the trace, so that they add no round trip.
        let (ping_result, sample_result) = tokio::join!(
            ping_member(daemon_state, member, qos_constraints),
            sample_hops()
        );
        let (mut ping_report, mut path_hops) = (ping_result?, sample_result?);
        let Some(rtt_ms) = ping_report.rtt_ms else {
            return Ok(ping_report);
        };
        // The probe stops early if the trace had to discover the route.
        if path_hops
            .last()
            .is_none_or(|hop| hop.ends.to != ping_report.name)
        {
            path_hops = sample_hops().await?;
        }
        let min_rtt: Duration = path_hops.iter().map(|hop| hop.min_rtt()).sum();
        let is_delayed = rtt_ms > to_fractional_millis(min_rtt + min_rtt.max(MAX_HEALTHY_RTT_RISE));
        let mut inspection = PathInspection::new(probe_target, Some(MeasurementDepth::Brief));
        let should_wait = self.link_measurement == LinkMeasurementMode::Wait
            || self.link_measurement == LinkMeasurementMode::WaitIfDelayed && is_delayed;
        if should_wait {
            path_hops = run_procedure(daemon_state, inspection).await?;
        } else if self.link_measurement != LinkMeasurementMode::Skip {
            // The first poll sends the probe that starts each link's measurement.
            daemon_state.node_handle.post_to_node(move |node, now| {
                inspection.poll_result(node, now);
            });
        }
        // The probe follows the best-effort route, which may diverge from the traced one.
        let hop_reports = path_hops.iter().map(|hop| hop.to_report());
        let common_hops = (ping_report.hops.iter_mut().zip(hop_reports))
            .take_while(|(ping_hop, hop_report)| ping_hop.name == hop_report.ends.to);
        for (ping_hop, hop_report) in common_hops {
            ping_hop.link_rtt_ms = hop_report.link.rtt_ms;
            ping_hop.link = Some(hop_report.link);
        }
        Ok(ping_report)
    }
}

impl DaemonHandler for FindService {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<ProviderList> {
        let Self {
            service: service_port,
        } = self;
        let service_providers = find_service_providers(daemon_state, service_port).await?;
        Ok(ProviderList {
            service: service_port,
            providers: service_providers,
        })
    }
}

impl DaemonHandler for GetTopology {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<TopologyReport> {
        let (mut mesh_topology, is_measuring) =
            query_topology(daemon_state, self.group, self.measure_links).await?;
        if self.measure_links && is_measuring {
            tokio::time::sleep(LINK_MEASUREMENT_DELAY).await;
            (mesh_topology, _) = query_topology(daemon_state, self.group, false).await?;
        }
        let mut route_node_names = Vec::new();
        if let Some(member_selector) = self.route_to {
            let destination = find_other_member(daemon_state, member_selector).await?;
            route_node_names = trace_route(daemon_state, &mesh_topology, destination).await?;
        }
        Ok(TopologyReport {
            topology: mesh_topology,
            route: route_node_names,
        })
    }
}

/// Returns the names of the nodes on the route from the local node to `destination`, or an empty
/// list if `destination` does not respond.
async fn trace_route(
    daemon_state: &SharedDaemonState,
    mesh_topology: &MeshTopology,
    destination: Member,
) -> anyhow::Result<Vec<String>> {
    // An unreachable member is not pinged, because the route discovery would delay the response.
    let is_unreachable = |topology_node: &TopologyNode| {
        topology_node.name == destination.name.to_string() && topology_node.version.is_none()
    };
    if mesh_topology.nodes.iter().any(is_unreachable) {
        return Ok(Vec::new());
    }
    let ping_hops = ping_member(daemon_state, destination, QosConstraints::NONE)
        .await?
        .hops;
    let local_node = mesh_topology
        .nodes
        .iter()
        .find(|topology_node| topology_node.is_local && !ping_hops.is_empty());
    let local_node_name = local_node.map(|topology_node| topology_node.name.clone());
    Ok(local_node_name
        .into_iter()
        .chain(ping_hops.into_iter().map(|ping_hop| ping_hop.name))
        .collect())
}

fn to_fractional_millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

/// Waits up to `timeout` for the first event that `filter_map_event` maps to `Some`, and returns
/// that value.
async fn wait_for_event<T>(
    event_receiver: &mut Receiver<NodeEvent>,
    timeout: Duration,
    mut filter_map_event: impl FnMut(NodeEvent) -> Option<T>,
) -> Option<T> {
    let receive_matching_event = async {
        loop {
            match event_receiver.recv().await.map(&mut filter_map_event) {
                Ok(Some(value)) => return Some(value),
                Err(RecvError::Closed) => return None,
                _ => {}
            }
        }
    };
    tokio::time::timeout(timeout, receive_matching_event)
        .await
        .ok()
        .flatten()
}

async fn run_trace(
    daemon_state: &SharedDaemonState,
    destination_id: NodeId,
    qos_constraints: QosConstraints,
    service_port: Option<ServicePort>,
    timeout: Duration,
) -> Option<TraceResult> {
    let expected_trace_id = daemon_state
        .control_state
        .next_trace_id
        .fetch_add(1, Ordering::Relaxed);
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    daemon_state.node_handle.post_to_node(move |node, now| {
        node.start_trace(
            now,
            expected_trace_id,
            destination_id,
            qos_constraints,
            service_port,
        )
    });
    let match_trace_event = |node_event| match node_event {
        NodeEvent::TraceFinished(trace_id, trace_result) if trace_id == expected_trace_id => {
            Some(trace_result)
        }
        _ => None,
    };
    wait_for_event(&mut event_receiver, timeout, match_trace_event)
        .await
        .flatten()
}

async fn ping_member(
    daemon_state: &SharedDaemonState,
    member: Member,
    qos_constraints: QosConstraints,
) -> anyhow::Result<PingReport> {
    let route_key = RouteKey {
        qos_class: qos_constraints.qos_class,
        destination_id: member.id,
    };
    let has_route = daemon_state
        .node_handle
        .query_node(move |node, now| node.get_valid_route(now, route_key).is_some())
        .await?;
    let trace_result = run_trace(
        daemon_state,
        member.id,
        qos_constraints,
        None,
        if has_route {
            DISCOVERY_REQUEST_TIMEOUT / 4
        } else {
            DISCOVERY_REQUEST_TIMEOUT
        },
    )
    .await;
    let build_ping_report = move |node: &mut Node, now| {
        if trace_result.is_some() {
            node.request_direct_link(now, member.id);
        }
        let ping_hops = trace_result
            .iter()
            .flat_map(|trace_result| &trace_result.hop_rtts)
            .map(|(hop_node_id, rtt)| PingHop {
                name: node.get_node_name(*hop_node_id),
                link_rtt_ms: to_fractional_millis(*rtt),
                link: None,
            });
        PingReport {
            name: member.name.to_string(),
            ipv4: member.ipv4,
            hops: ping_hops.collect(),
            rtt_ms: trace_result.map(|trace_result| to_fractional_millis(trace_result.rtt)),
        }
    };
    daemon_state.node_handle.query_node(build_ping_report).await
}

/// Returns the providers of `service_port` that reply to a new service discovery or are cached from
/// an earlier discovery. Each provider is confirmed by a route trace.
async fn find_service_providers(
    daemon_state: &SharedDaemonState,
    service_port: ServicePort,
) -> anyhow::Result<Vec<ServiceProvider>> {
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    if daemon_state
        .node_handle
        .query_node(move |node, now| node.discover_service(now, service_port))
        .await?
    {
        wait_for_event(&mut event_receiver, DISCOVERY_REQUEST_TIMEOUT, |node_event| {
            matches!(node_event, NodeEvent::ServiceDiscoveryFinished(target) if target == RouteTarget::Service(service_port))
                .then_some(())
        })
        .await;
        tokio::time::sleep(PROVIDER_COLLECTION_DELAY).await;
    }
    let provider_ids = daemon_state
        .node_handle
        .query_node(move |node, now| node.list_service_providers(now, service_port))
        .await?;
    let pending_traces = provider_ids.iter().map(|provider_id| {
        run_trace(
            daemon_state,
            *provider_id,
            QosConstraints::NONE,
            Some(service_port),
            SERVICE_PROVIDER_TRACE_TIMEOUT,
        )
    });
    let trace_results = futures_util::future::join_all(pending_traces).await;
    let build_service_providers = move |node: &Node| {
        let confirmed_providers = provider_ids.into_iter().zip(trace_results).filter_map(
            |(provider_id, trace_result)| {
                trace_result
                    .filter(|trace_result| trace_result.has_service)
                    .map(|trace_result| {
                        (provider_id, trace_result.hop_rtts.len(), trace_result.rtt)
                    })
            },
        );
        let local_service_provider = node.config().services.contains(&service_port).then_some((
            node.id(),
            0,
            Duration::ZERO,
        ));
        let service_providers = local_service_provider
            .into_iter()
            .chain(confirmed_providers)
            .filter_map(|(provider_id, hop_count, rtt)| {
                let member = node.roster().get_active_member(provider_id)?;
                Some(ServiceProvider {
                    name: member.name.to_string(),
                    ipv4: member.ipv4,
                    ipv6: node.roster().ipv6_prefix.to_node_address(provider_id),
                    hops: hop_count,
                    rtt_ms: to_fractional_millis(rtt),
                })
            });
        service_providers.collect::<Vec<_>>()
    };
    let mut service_providers = daemon_state
        .node_handle
        .query_node(|node, _| build_service_providers(node))
        .await?;
    service_providers.sort_by(|a, b| a.hops.cmp(&b.hops).then(a.rtt_ms.total_cmp(&b.rtt_ms)));
    Ok(service_providers)
}

/// Builds the topology by querying this node's links, then its neighbours' links, and so on. An
/// offline member appears in no response, so no route discovery is wasted on it. Also returns whether
/// any link is being measured.
async fn query_topology(
    daemon_state: &SharedDaemonState,
    group: Option<IpAddr>,
    measures_links: bool,
) -> anyhow::Result<(MeshTopology, bool)> {
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    let local_id = daemon_state
        .node_handle
        .query_node(|node, _| node.id())
        .await?;
    let mut neighbour_reports: BTreeMap<NodeId, Option<NeighbourReport>> = BTreeMap::new();
    let mut nodes_to_query = vec![local_id];
    loop {
        for member_id in std::mem::take(&mut nodes_to_query) {
            if neighbour_reports.len() < MAX_TOPOLOGY_NODES
                && !neighbour_reports.contains_key(&member_id)
            {
                neighbour_reports.insert(member_id, None);
                daemon_state.node_handle.post_to_node(move |node, now| {
                    node.query_topology(now, member_id, group, measures_links)
                });
            }
        }
        let match_pending_report = |node_event| match node_event {
            NodeEvent::NeighbourReportReceived(node_id, neighbour_report)
                if neighbour_reports.get(&node_id).is_some_and(Option::is_none) =>
            {
                Some((node_id, neighbour_report))
            }
            _ => None,
        };
        let response = if neighbour_reports.values().any(Option::is_none) {
            wait_for_event(
                &mut event_receiver,
                TOPOLOGY_QUERY_TIMEOUT,
                match_pending_report,
            )
            .await
        } else {
            None
        };
        let Some((node_id, neighbour_report)) = response else {
            break;
        };
        nodes_to_query.extend(
            neighbour_report
                .busiest_links
                .iter()
                .filter(|link| !link.is_suspect)
                .map(|link| link.neighbour_id),
        );
        neighbour_reports.insert(node_id, Some(neighbour_report));
    }
    let is_measuring = (neighbour_reports.values().flatten())
        .flat_map(|neighbour_report| &neighbour_report.busiest_links)
        .any(|link| link.quality.is_some_and(|quality| quality.is_measuring));
    daemon_state
        .node_handle
        .query_node(move |node, _| {
            (
                build_mesh_topology_report(node, &neighbour_reports),
                is_measuring,
            )
        })
        .await
}

/// Combines the figures that a link's two ends report: the newer RTT, the higher loss and the lower
/// capacity.
fn merge_link_figures(mut merged: LinkStatus, other_end: LinkStatus) -> LinkStatus {
    if other_end.age_seconds < merged.age_seconds {
        (merged.rtt_ms, merged.age_seconds) = (other_end.rtt_ms, other_end.age_seconds);
    }
    // A measured loss takes precedence over a lower bound, and the newer of two equal losses is used.
    let get_loss_priority = |link: &LinkStatus| {
        let age_seconds = link.loss_age_seconds;
        (
            age_seconds.is_some(),
            link.loss,
            std::cmp::Reverse(age_seconds),
        )
    };
    if get_loss_priority(&other_end) > get_loss_priority(&merged) {
        (merged.loss, merged.loss_age_seconds) = (other_end.loss, other_end.loss_age_seconds);
    }
    if other_end.capacity.unwrap_or(u64::MAX) < merged.capacity.unwrap_or(u64::MAX) {
        merged.capacity = other_end.capacity;
        merged.capacity_age_seconds = other_end.capacity_age_seconds;
    }
    merged
}

fn build_mesh_topology_report(
    node: &Node,
    neighbour_reports: &BTreeMap<NodeId, Option<NeighbourReport>>,
) -> MeshTopology {
    let mut links: BTreeMap<(NodeId, NodeId), TopologyLink> = BTreeMap::new();
    let mut topology_nodes = Vec::new();
    for member in node.roster().iter_active_members() {
        let neighbour_report = neighbour_reports.get(&member.id).and_then(Option::as_ref);
        for link in neighbour_report
            .iter()
            .flat_map(|neighbour_report| &neighbour_report.busiest_links)
            .filter(|link| {
                node.roster().get_active_member(link.neighbour_id).is_some()
                    && link.neighbour_id != member.id
            })
        {
            let lower_node_id = member.id.min(link.neighbour_id);
            let higher_node_id = member.id.max(link.neighbour_id);
            let rtt_ms = f64::from(link.rtt_micros) / 1000.0;
            let topology_link = links
                .entry((lower_node_id, higher_node_id))
                .or_insert_with(|| TopologyLink {
                    from: node.get_node_name(lower_node_id),
                    to: node.get_node_name(higher_node_id),
                    rtt_ms,
                    bytes: 0,
                    suspect: false,
                    link: None,
                });
            topology_link.bytes = topology_link.bytes.saturating_add(link.bytes_sent);
            topology_link.link = (topology_link.link.take().into_iter())
                .chain(link.quality.map(LinkStatus::from))
                .reduce(merge_link_figures);
            topology_link.rtt_ms =
                (topology_link.link.as_ref()).map_or(rtt_ms, |figures| figures.rtt_ms);
            topology_link.suspect = topology_link.suspect || link.is_suspect;
        }
        topology_nodes.push(TopologyNode {
            name: member.name.to_string(),
            ipv4: member.ipv4,
            is_local: member.id == node.id(),
            version: neighbour_report.map(|neighbour_report| {
                neighbour_report
                    .software_version
                    .map(|version_component| version_component.to_string())
                    .join(".")
            }),
            member: neighbour_report
                .is_some_and(|neighbour_report| neighbour_report.is_group_member),
            leader: neighbour_report
                .is_some_and(|neighbour_report| neighbour_report.is_group_leader),
            upstream: neighbour_report
                .and_then(|neighbour_report| neighbour_report.upstream_id)
                .map(|upstream_id| node.get_node_name(upstream_id)),
        });
    }
    topology_nodes.sort_by(|a, b| a.name.cmp(&b.name));
    let group_addresses = node
        .report_groups()
        .groups
        .iter()
        .map(|group_report| group_report.group)
        .collect();
    MeshTopology {
        network: node.roster().network_definition.name.to_string(),
        nodes: topology_nodes,
        links: links.into_values().collect(),
        groups: group_addresses,
    }
}

/// Streams routing packets to `stream` in pcap format until the client disconnects.
pub async fn stream_capture(
    daemon_state: &SharedDaemonState,
    mut client_connection: crate::os::control::ControlConnection,
) -> anyhow::Result<()> {
    let capture_client_count = &daemon_state.control_state.capture_client_count;
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    capture_client_count.fetch_add(1, Ordering::Relaxed);
    let forward_captured_packets = async {
        let start_capture = |node: &mut Node, _| {
            node.set_routing_capture(true);
            node.roster().ipv6_prefix
        };
        let mesh_ipv6_prefix = daemon_state.node_handle.query_node(start_capture).await?;
        client_connection
            .write_all(&pcap::encode_pcap_file_header())
            .await?;
        loop {
            let received_event = tokio::select! {
                event = event_receiver.recv() => event,
                _ = client_connection.read_u8() => return anyhow::Ok(()),
            };
            match received_event {
                Ok(NodeEvent::PacketCaptured {
                    sender_id: from_node_id,
                    recipient_id: to_node_id,
                    routing_packet_bytes: bytes,
                }) => {
                    client_connection
                        .write_all(&pcap::encode_pcap_record(
                            clock::get_wall_time(),
                            mesh_ipv6_prefix.to_node_address(from_node_id),
                            mesh_ipv6_prefix.to_node_address(to_node_id),
                            &bytes,
                        ))
                        .await?
                }
                Err(RecvError::Lagged(missed_count)) => {
                    tracing::warn!(
                        "a packet capture client lagged and missed up to {missed_count} packets"
                    )
                }
                Err(RecvError::Closed) => return Ok(()),
                Ok(_) => {}
            }
        }
    };
    let result = forward_captured_packets.await;
    if capture_client_count.fetch_sub(1, Ordering::Relaxed) == 1 {
        daemon_state
            .node_handle
            .post_to_node(|node, _| node.set_routing_capture(false));
    }
    result
}
