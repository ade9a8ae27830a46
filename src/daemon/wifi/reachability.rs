//! Reads what the planner needs to know about the mesh from a `Node`.

use std::collections::BTreeSet;

use crate::node::Node;
use crate::time::Instant;
use crate::wire::NodeId;

pub fn list_neighbour_node_ids(node: &Node) -> BTreeSet<NodeId> {
    (node.roster().iter_active_members().map(|member| member.id))
        .filter(|member_id| {
            node.link_layer()
                .links_view()
                .get_link_report(*member_id)
                .is_some()
        })
        .collect()
}

/// Returns the other members that the node reaches, or `None` while a presence query is in
/// progress. If the node has no neighbour, or each of `hotspot_host_ids` is a neighbour, no query
/// is needed to classify the hosts, and only the neighbours are returned.
pub fn poll_reachable_members(
    node: &mut Node,
    now: Instant,
    hotspot_host_ids: &[NodeId],
) -> Option<BTreeSet<NodeId>> {
    let mut reachable_member_ids = list_neighbour_node_ids(node);
    if reachable_member_ids.is_empty()
        || hotspot_host_ids
            .iter()
            .all(|hotspot_host_id| reachable_member_ids.contains(hotspot_host_id))
    {
        return Some(reachable_member_ids);
    }
    node.query_presence(now).then_some(())?;
    let member_ids = node.roster().iter_active_members().map(|member| member.id);
    reachable_member_ids.extend(member_ids.filter(|member_id| {
        *member_id != node.id() && node.is_online(now, *member_id) == Some(true)
    }));
    Some(reachable_member_ids)
}
