//! Matches traffic against the `[[qos]]` rules, and tracks whether each flow's constraints are met.
//! While no path meets a flow's constraints, the flow takes the best-effort route and the `status`
//! command reports it.

use std::collections::BTreeMap;

use crate::aodv::table::RouteKey;
use crate::api::config::QosRule;
use crate::ip::packet::IpPacketInfo;
use crate::roster::Roster;
use crate::roster::policy::{PolicySelector, PortSelector};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::routing::QosConstraints;

/// The time that a new flow waits for a route that meets its QoS constraints before it takes the
/// best-effort route.
const QOS_ROUTE_WAIT_TIMEOUT: Duration = millis(400);

pub struct QosFlow {
    started_at: Instant,
    pub last_used_at: Instant,
    pub is_satisfied: bool,
    /// The number of times that the flow's route stopped meeting its constraints.
    pub violation_count: u64,
}

impl QosFlow {
    fn set_satisfied(&mut self, is_satisfied: bool) {
        self.violation_count += u64::from(self.is_satisfied && !is_satisfied);
        self.is_satisfied = is_satisfied;
    }
}

/// The QoS flows by destination and constraints. The sizes of the roster and the config limit their
/// number.
#[derive(Default)]
pub struct QosFlows(BTreeMap<(NodeId, QosConstraints), QosFlow>);

impl QosFlows {
    /// Records a packet of a flow. Returns whether the flow is new enough to wait for a route that
    /// meets its constraints.
    pub fn record_packet(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        is_satisfied: bool,
    ) -> bool {
        let qos_flow = self
            .0
            .entry((destination_id, qos_constraints))
            .or_insert(QosFlow {
                started_at: now,
                last_used_at: now,
                is_satisfied: false,
                violation_count: 0,
            });
        qos_flow.last_used_at = now;
        qos_flow.set_satisfied(is_satisfied);
        now.duration_since(qos_flow.started_at) < QOS_ROUTE_WAIT_TIMEOUT
    }

    pub fn handle_route_lost(&mut self, route_key: RouteKey) {
        for ((destination_id, qos_constraints), qos_flow) in &mut self.0 {
            if *destination_id == route_key.destination_id
                && qos_constraints.qos_class == route_key.qos_class
            {
                qos_flow.set_satisfied(false);
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&(NodeId, QosConstraints), &QosFlow)> {
        self.0.iter()
    }
}

/// Returns the constraints of the first rule that matches a packet for the node `destination_id`.
pub fn find_qos_constraints(
    qos_rules: &[QosRule],
    roster: &Roster,
    destination_id: NodeId,
    packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
) -> Option<QosConstraints> {
    let qos_rule = qos_rules.iter().find(|qos_rule| {
        let matches_destination = match &qos_rule.to {
            PolicySelector::ExternalPrefix(prefix) => prefix.contains(&packet_info.destination),
            member_selector => roster
                .get_active_member(destination_id)
                .is_some_and(|member| member_selector.matches_member(member)),
        };
        let (source_port, destination_port) = packet_info.get_ports(packet_bytes).unzip();
        let matches_either_port = |port_selector: &PortSelector| {
            port_selector.matches_port(packet_info.protocol, source_port)
                || port_selector.matches_port(packet_info.protocol, destination_port)
        };
        matches_destination
            && qos_rule
                .ports
                .as_ref()
                .is_none_or(|port_selectors| port_selectors.iter().any(matches_either_port))
    });
    qos_rule.map(QosRule::to_constraints)
}
