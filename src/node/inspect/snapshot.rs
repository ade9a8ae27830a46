//! Builds the snapshot from which the API's events are derived.

use crate::aodv::table::RouteKey;
use crate::api::event::{GroupState, LinkState, RouteState};
use crate::api::subscription::NodeStateSnapshot;
use crate::node::Node;
use crate::time::Instant;

impl Node {
    /// Returns the node's members, links, routes and groups. The daemon adds the warnings.
    pub fn take_snapshot(&self, now: Instant) -> NodeStateSnapshot {
        let mut node_snapshot = NodeStateSnapshot {
            local_name: self.get_node_name(self.id()),
            ..NodeStateSnapshot::default()
        };
        for member in self.report_members().members {
            node_snapshot.members.insert(member.ipv6, member);
        }
        for peer_member in self.roster().iter_active_members() {
            if let Some(link_report) = self.link_layer.links_view().get_link_report(peer_member.id)
            {
                let link_state = LinkState {
                    peer: peer_member.name.to_string(),
                    endpoint: Some(link_report.path_endpoint.remote_address)
                        .filter(|remote_address| !remote_address.ip().is_unspecified()),
                    transport: link_report.path_endpoint.transport_kind.name().to_owned(),
                };
                node_snapshot
                    .links
                    .insert(link_state.peer.clone(), link_state);
            }
            if let Some(route) = self.get_valid_route(now, RouteKey::best_effort(peer_member.id)) {
                let route_snapshot = RouteState {
                    destination: peer_member.name.to_string(),
                    via: self.get_node_name(route.next_hop),
                    hops: route.route_distance.hop_count,
                };
                node_snapshot
                    .routes
                    .insert(route_snapshot.destination.clone(), route_snapshot);
            }
        }
        for group_report in self.report_groups().groups {
            let group_state = GroupState {
                group: group_report.group,
                member: group_report.member,
                on_tree: group_report.on_tree,
                leader: group_report.leader,
                upstream: group_report.upstream,
                downstream: group_report.downstream,
                sealed: group_report.sealed,
            };
            node_snapshot.groups.insert(group_state.group, group_state);
        }
        node_snapshot
    }
}
