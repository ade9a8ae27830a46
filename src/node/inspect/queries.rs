//! The queries about other members that the node's caller (the daemon or the simulator) can start:
//! presence, traces, topology and services.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::presence::PresenceTracker;
use super::probes::MAX_MAPPED_FIGURE_AGE;
use crate::aodv::RouteLookup;
use crate::node::{Node, NodeEvent};
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::probe::{TopologyQuery, TraceMessage};
use crate::wire::routing::{QosConstraints, RouteTarget, ServicePort};

impl Node {
    /// Floods a presence query unless one was sent recently. Call this repeatedly until it returns
    /// true, which means that every member is known to be online or offline.
    pub fn query_presence(&mut self, now: Instant) -> bool {
        self.with_presence(now, PresenceTracker::start_query);
        // The beacon is sent once the members that are in the mesh have had time to respond.
        let has_missing_member = (self.roster().iter_active_members())
            .any(|member| member.id != self.id() && self.is_online(now, member.id) != Some(true));
        if has_missing_member && self.presence_tracker.is_response_overdue(now) {
            self.link_layer.announce_presence(now, true);
        }
        let mut members = self.roster().iter_active_members();
        members.all(|member| member.id == self.id() || self.is_online(now, member.id).is_some())
    }

    /// Asks every member whether it has received this node's roster changes.
    pub fn query_roster_synchronisation(&mut self, now: Instant) {
        self.with_presence(now, PresenceTracker::start_query_after_change);
    }

    /// Returns the members that have not confirmed the changes since
    /// [`query_roster_synchronisation`](Self::query_roster_synchronisation) was called.
    pub fn list_unsynchronised_members(&self) -> Vec<NodeId> {
        (self.roster().iter_active_members().map(|member| member.id))
            .filter(|member_id| {
                *member_id != self.id() && !self.presence_tracker.is_synchronised(*member_id)
            })
            .collect()
    }

    fn get_last_seen_instant(&self, member_id: NodeId) -> Option<Instant> {
        let last_traffic_at = self
            .traffic_counters
            .peer_counters
            .get(&member_id)
            .and_then(|peer_traffic_counters| peer_traffic_counters.last_seen_at);
        last_traffic_at.max(self.link_layer.links_view().last_received_at(member_id))
    }

    pub(in crate::node) fn has_received_since(
        &self,
        member_id: NodeId,
        start_time: Instant,
    ) -> bool {
        self.get_last_seen_instant(member_id) > Some(start_time)
    }

    /// Returns the newest link to each member that this node or another has lost, as the member's id,
    /// the id of the link's other end, and the time since the link's last frame.
    pub(in crate::node) fn list_lost_links(&self, now: Instant) -> Vec<(NodeId, NodeId, Duration)> {
        let local_links = (self.link_layer.links_view().iter_former_neighbours()).map(
            |(member_id, received_at)| (member_id, self.id(), now.duration_since(received_at)),
        );
        let reported_links = self.presence_tracker.iter_lost_links().map(
            |(member_id, reporter_id, unix_seconds)| {
                let age_seconds = self.wall_clock(now).as_secs().saturating_sub(unix_seconds);
                (member_id, reporter_id, Duration::from_secs(age_seconds))
            },
        );
        let mut lost_links = Vec::from_iter(local_links.chain(reported_links));
        lost_links.sort_by_key(|(member_id, _, age)| (*member_id, *age));
        lost_links.dedup_by_key(|(member_id, ..)| *member_id);
        lost_links
    }

    pub fn is_online(&self, now: Instant, member_id: NodeId) -> Option<bool> {
        self.presence_tracker
            .is_online(now, self.get_last_seen_instant(member_id))
    }

    pub fn get_time_since_last_seen(&self, now: Instant, member_id: NodeId) -> Option<Duration> {
        let recorded_last_seen_age = self
            .presence_tracker
            .get_last_seen_unix_seconds(member_id)
            .map(|unix_seconds| {
                self.wall_clock(now)
                    .saturating_sub(Duration::from_secs(unix_seconds))
            });
        self.get_last_seen_instant(member_id)
            .map(|seen_at| now.duration_since(seen_at))
            .into_iter()
            .chain(recorded_last_seen_age)
            .min()
    }

    /// Returns when each member was last seen, in Unix seconds, for the persisted state.
    pub(in crate::node) fn collect_last_seen_times(&self) -> BTreeMap<NodeId, u64> {
        let get_last_seen_entry = |member_id| {
            let unix_seconds = self
                .get_last_seen_instant(member_id)
                .map(|seen_at| self.wall_clock(seen_at).as_secs());
            Some((
                member_id,
                unix_seconds.max(self.presence_tracker.get_last_seen_unix_seconds(member_id))?,
            ))
        };
        self.roster()
            .iter_active_members()
            .filter_map(|member| get_last_seen_entry(member.id))
            .collect()
    }

    /// Starts a trace to `destination_id`. A [`NodeEvent::TraceFinished`] with this `trace_id`
    /// follows, unless the trace message is lost.
    pub fn start_trace(
        &mut self,
        now: Instant,
        trace_id: u32,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        service_port: Option<ServicePort>,
    ) {
        let trace_message = TraceMessage {
            trace_id,
            destination_id,
            qos_class: qos_constraints.qos_class,
            return_hop_index: None,
            sent_at_micros: 0,
            service_port,
            hop_ids_and_rtts: Vec::new(),
        };
        if self
            .send_trace_message(now, trace_message, qos_constraints, None)
            .is_err()
        {
            self.pending_events
                .push_back(NodeEvent::TraceFinished(trace_id, None));
        }
        self.process_events(now);
    }

    /// Requests a direct link to `peer_id`. The `ping` command calls this function, so that a ping
    /// triggers a direct link as data traffic does.
    pub fn request_direct_link(&mut self, now: Instant, peer_id: NodeId) {
        if let Some(candidate_exchange) = self.link_layer.request_direct_link(now, peer_id) {
            let result = self.send_payload(
                now,
                peer_id,
                QosConstraints::NONE,
                PayloadKind::CandidateExchange,
                &candidate_exchange.to_bytes(),
            );
            self.record_drop_on_error(result);
            self.process_events(now);
        }
    }

    /// Starts a discovery of the providers of `service_port`. Returns whether a
    /// [`NodeEvent::ServiceDiscoveryFinished`] will follow.
    pub fn discover_service(&mut self, now: Instant, service_port: ServicePort) -> bool {
        let route_lookup_result = self.with_routing(now, |aodv, _, routing_context| {
            aodv.force_discovery(routing_context, RouteTarget::Service(service_port))
        });
        self.process_events(now);
        route_lookup_result == RouteLookup::Discovering
    }

    pub fn list_service_providers(&self, now: Instant, service_port: ServicePort) -> Vec<NodeId> {
        self.routing_state
            .aodv
            .provider_table
            .iter_providers(now, RouteTarget::Service(service_port))
            .map(|(provider_id, _)| provider_id)
            .collect()
    }

    /// Sends the member `member_id` a topology query for its links. A
    /// [`NodeEvent::NeighbourReportReceived`] follows if it responds.
    pub fn query_topology(
        &mut self,
        now: Instant,
        member_id: NodeId,
        group_address: Option<IpAddr>,
        measures_links: bool,
    ) {
        if member_id == self.id() {
            if measures_links {
                self.measure_links(now, MAX_MAPPED_FIGURE_AGE);
            }
            let neighbour_report = self
                .to_probe_handler(now)
                .build_neighbour_report(group_address);
            return self
                .pending_events
                .push_back(NodeEvent::NeighbourReportReceived(
                    member_id,
                    neighbour_report,
                ));
        }
        // An offline member is not an error, so a send failure is not counted as a drop.
        self.send_payload(
            now,
            member_id,
            QosConstraints::NONE,
            PayloadKind::TopologyQuery,
            &TopologyQuery::Request {
                group: group_address,
                measures_links,
            }
            .to_bytes(),
        )
        .ok();
        self.process_events(now);
    }
}
