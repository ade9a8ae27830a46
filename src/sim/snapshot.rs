//! Draws the current state of a simulated network as an SVG graph.

use std::net::IpAddr;

use super::SimWorld;
use crate::picture::graph::{self, GraphEdge, GraphVertex, VertexRole};

/// With more nodes than this, names are omitted from the drawing because they would hide the links.
const MAX_LABELLED_NODES: usize = 30;

impl SimWorld {
    /// Draws every node and link as SVG, with the multicast tree of `group` highlighted.
    pub fn draw_topology(&mut self, graph_title: &str, group: Option<IpAddr>) -> String {
        let now = self.now;
        let host_count = self.hosts.len();
        let get_group_entry = |host_index: usize| {
            self.hosts[host_index]
                .node
                .as_ref()?
                .maodv()
                .group_entries
                .get(&group?)
        };
        let mut graph_edges = Vec::new();
        for (host_index, node) in self
            .hosts
            .iter()
            .enumerate()
            .filter_map(|(host_index, sim_host)| Some((host_index, sim_host.node.as_ref()?)))
        {
            let hosts_in_range = self
                .underlay_network
                .radio_channel
                .as_mut()
                .map(|radio_channel| radio_channel.list_stations_in_range(now, host_index));
            let list_linked_hosts = || {
                node.link_layer()
                    .neighbours()
                    .keys()
                    .map(|neighbour_id| self.host_index_by_id[neighbour_id])
                    .collect()
            };
            for other_host_index in hosts_in_range
                .unwrap_or_else(list_linked_hosts)
                .into_iter()
                .filter(|other_host_index| *other_host_index > host_index)
            {
                let is_tree_parent = |child_host_index: usize, parent_host_index: usize| {
                    get_group_entry(child_host_index).is_some_and(|group_entry| {
                        group_entry.upstream_neighbour_id()
                            == Some(self.hosts[parent_host_index].node_id())
                    })
                };
                graph_edges.push(GraphEdge {
                    vertex_indices: (host_index, other_host_index),
                    is_highlighted: is_tree_parent(host_index, other_host_index)
                        || is_tree_parent(other_host_index, host_index),
                    ..GraphEdge::default()
                });
            }
        }
        let vertex_positions = match &mut self.underlay_network.radio_channel {
            Some(radio_channel) => graph::fit_to_unit_square(
                &(0..host_count)
                    .map(|host_index| radio_channel.compute_position(now, host_index))
                    .collect::<Vec<_>>(),
            ),
            None => graph::compute_layout(
                host_count,
                &graph_edges
                    .iter()
                    .map(|graph_edge| graph_edge.vertex_indices)
                    .collect::<Vec<_>>(),
            ),
        };
        let build_vertex = |(host_index, position): (usize, _)| GraphVertex {
            label_text: if host_count <= MAX_LABELLED_NODES {
                self.hosts[host_index].member_name()
            } else {
                String::new()
            },
            layout_position: position,
            vertex_role: match get_group_entry(host_index) {
                _ if self.hosts[host_index].node.is_none() => VertexRole::Absent,
                Some(group_entry) if group_entry.is_leader() => VertexRole::Leader,
                Some(group_entry) if group_entry.is_member => VertexRole::GroupMember,
                _ => VertexRole::Plain,
            },
        };
        graph::draw_graph(
            graph_title,
            &vertex_positions
                .into_iter()
                .enumerate()
                .map(build_vertex)
                .collect::<Vec<_>>(),
            &graph_edges,
        )
    }
}
