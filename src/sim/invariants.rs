//! Invariants of a simulated network: those that must always hold, and those that must hold once
//! faults have stopped.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::SimWorld;
use crate::node::Node;
use crate::wire::NodeId;

impl SimWorld {
    /// Returns the node to which `node` would forward a packet for `next_hop`. A node that has
    /// restarted since their last handshake cannot decrypt that packet, so it cannot be part of a
    /// loop and is not returned.
    fn find_live_next_hop(&self, node: &Node, next_hop: NodeId) -> Option<&Node> {
        let next_hop_node = self.hosts[self.host_index_by_id[&next_hop]].node.as_ref()?;
        (node.link_layer().links_view().get_process_epoch(next_hop)
            == next_hop_node
                .link_layer()
                .links_view()
                .get_process_epoch(next_hop))
        .then_some(next_hop_node)
    }

    /// Checks that the best advertised route rank strictly improves along each next hop of the host
    /// at `host_index`. Ranks only ever improve, so a step at one host cannot break the invariant
    /// at another.
    pub(super) fn check_loop_freedom(&self, host_index: usize) -> Result<(), String> {
        let Some(node) = &self.hosts[host_index].node else {
            return Ok(());
        };
        let report_violation = |destination_name: String, next_hop: NodeId| {
            let virtual_time = self.now.duration_since(crate::time::Instant::ZERO);
            Err(format!(
                "at {virtual_time:?}, {}'s route to {destination_name} through {} does not improve on its own pair",
                node.get_node_name(node.id()),
                node.get_node_name(next_hop)
            ))
        };
        for (route_key, route_entry) in &node.aodv().route_table.route_entries {
            let Some(route) = route_entry
                .route
                .filter(|route| route.next_hop != route_key.destination_id)
            else {
                continue;
            };
            let Some(next_node) = self.find_live_next_hop(node, route.next_hop) else {
                continue;
            };
            // The next hop has permanently removed the revoked destination, and drops all packets
            // for it.
            if next_node.roster().is_revoked(route_key.destination_id) {
                continue;
            }
            if next_node
                .aodv()
                .route_table
                .route_entries
                .get(route_key)
                .and_then(|next_hop_route_entry| {
                    next_hop_route_entry.feasibility_distance.best_rank()
                })
                <= route_entry.feasibility_distance.best_rank()
            {
                return report_violation(
                    node.get_node_name(route_key.destination_id),
                    route.next_hop,
                );
            }
        }
        for (group_address, group_entry) in &node.maodv().group_entries {
            let Some(route) = &group_entry.leader_route else {
                continue;
            };
            let Some(next_node) = self.find_live_next_hop(node, route.next_hop) else {
                continue;
            };
            if next_node.maodv().get_best_advertised_rank(*group_address)
                <= group_entry.feasibility_distance.best_rank()
            {
                return report_violation(format!("the leader of {group_address}"), route.next_hop);
            }
        }
        Ok(())
    }

    /// Checks that each connected component with group members has one leader, and one tree that
    /// spans the members and has no other leaf. Both ends of every tree link must agree on it.
    pub fn check_multicast_trees(&mut self, group_address: IpAddr) -> Result<(), String> {
        let component_ids_by_host = self.get_host_component_ids().to_vec();
        let get_group_entry = |host_index: usize| {
            self.hosts[host_index]
                .node
                .as_ref()?
                .maodv()
                .group_entries
                .get(&group_address)
        };
        for component_id in component_ids_by_host.iter().collect::<BTreeSet<_>>() {
            let component_host_indices = (0..component_ids_by_host.len()).filter(|host_index| {
                component_ids_by_host[*host_index] == *component_id
                    && self.hosts[*host_index].node.is_some()
            });
            let participant_host_indices: Vec<usize> = component_host_indices
                .filter(|host_index| {
                    self.hosts[*host_index].is_group_member(group_address)
                        || get_group_entry(*host_index)
                            .is_some_and(|group_entry| group_entry.is_on_tree())
                })
                .collect();
            let leader_host_indices: Vec<_> = participant_host_indices
                .iter()
                .filter(|host_index| {
                    get_group_entry(**host_index).is_some_and(|group_entry| group_entry.is_leader())
                })
                .collect();
            if !participant_host_indices.is_empty() && leader_host_indices.len() != 1 {
                return Err(format!(
                    "the connected component of host {component_id} has leaders {leader_host_indices:?}"
                ));
            }
            for host_index in participant_host_indices.iter().copied() {
                let report_violation = |violation_description: &str| {
                    Err(format!(
                        "{} {violation_description}",
                        self.hosts[host_index].member_name()
                    ))
                };
                let Some(group_state) = get_group_entry(host_index) else {
                    return report_violation("has joined, but has no entry");
                };
                let node_id = self.hosts[host_index].node_id();
                let upstream_host_index = group_state
                    .upstream_neighbour_id()
                    .map(|upstream_id| self.host_index_by_id[&upstream_id])
                    .filter(|upstream_host_index| {
                        component_ids_by_host[*upstream_host_index] == *component_id
                    });
                if !group_state.is_leader()
                    && !upstream_host_index.and_then(get_group_entry).is_some_and(
                        |upstream_group_entry| {
                            upstream_group_entry
                                .downstream_branches
                                .contains_key(&node_id)
                        },
                    )
                {
                    return report_violation("is not a branch of its upstream");
                }
                if !group_state
                    .downstream_branches
                    .keys()
                    .all(|downstream_neighbour_id| {
                        get_group_entry(self.host_index_by_id[downstream_neighbour_id]).is_some_and(
                            |downstream_entry| {
                                downstream_entry.upstream_neighbour_id() == Some(node_id)
                            },
                        )
                    })
                {
                    return report_violation("has a stale branch");
                }
                if !group_state.is_member && group_state.iter_tree_neighbour_ids().count() < 2 {
                    return report_violation("is a leaf but not a member");
                }
                if group_state.iter_tree_neighbour_ids().count()
                    != group_state.downstream_branches.len() + usize::from(!group_state.is_leader())
                {
                    return report_violation("has two upstream links");
                }
                if group_state.leader_id() != Some(self.hosts[*leader_host_indices[0]].node_id()) {
                    return report_violation("follows another leader");
                }
            }
        }
        Ok(())
    }
}
