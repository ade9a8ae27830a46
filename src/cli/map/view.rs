//! Renders a topology as an SVG or Graphviz drawing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use crate::api::response::{MeshTopology, TopologyLink as Link, TopologyNode};
use crate::cli::link_figures::format_link_cells;
use crate::cli::output;
use crate::picture::graph::{self, GraphEdge, GraphVertex, VertexRole};

/// A link whose traffic is below this rate is drawn as idle, because it carries only keepalive and
/// control messages. The threshold is raised by `QUERY_BYTES_PER_SECOND_PER_NODE` for each node, to
/// allow for the map's topology queries.
const IDLE_BYTES_PER_SECOND: f64 = 10_000.0;
const QUERY_BYTES_PER_SECOND_PER_NODE: f64 = 500.0;

/// The maximum node count at which the drawing shows IPv4 addresses. Larger drawings show only node
/// names.
const MAX_NODES_WITH_ADDRESSES: usize = 40;

/// Renders the mesh topology as SVG, and keeps per-link traffic samples between renderings.
#[derive(Default)]
pub struct MapRenderer {
    /// The last byte count of every link seen so far, and the time of that sample. All of these
    /// links affect the layout, so nodes keep their positions when a link breaks.
    link_byte_count_samples: BTreeMap<(String, String), (u64, Instant)>,
}

fn is_link_highlighted(
    topology: &MeshTopology,
    route_node_names: &[String],
    topology_link: &Link,
) -> bool {
    let connects_nodes = |node_name_a: &str, node_b_name: &str| {
        (topology_link.from == node_name_a && topology_link.to == node_b_name)
            || (topology_link.from == node_b_name && topology_link.to == node_name_a)
    };
    route_node_names
        .array_windows()
        .any(|[from_node_name, to_node_name]| connects_nodes(from_node_name, to_node_name))
        || topology.nodes.iter().any(|topology_node| {
            topology_node
                .upstream
                .as_ref()
                .is_some_and(|upstream_node_name| {
                    connects_nodes(&topology_node.name, upstream_node_name)
                })
        })
}

/// Returns a link's RTT, and on a second line its loss and capacity. `rtt_suffix` follows the RTT.
fn format_link_label(link: &Link, rtt_suffix: &str) -> String {
    let Some(figures) = &link.link else {
        return output::format_milliseconds(link.rtt_ms) + rtt_suffix;
    };
    let [rtt_text, loss_text, capacity_text] = format_link_cells(figures);
    match figures.capacity {
        Some(_) => format!("{rtt_text}{rtt_suffix}\nloss {loss_text}, {capacity_text}"),
        None => format!("{rtt_text}{rtt_suffix}\nloss {loss_text}"),
    }
}

fn get_vertex_role(topology_node: &TopologyNode) -> VertexRole {
    match topology_node {
        TopologyNode { version: None, .. } => VertexRole::Absent,
        TopologyNode { leader: true, .. } => VertexRole::Leader,
        TopologyNode { member: true, .. } => VertexRole::GroupMember,
        _ => VertexRole::Plain,
    }
}

impl MapRenderer {
    pub fn render_svg(&mut self, topology: &MeshTopology, route_node_names: &[String]) -> String {
        let node_index_by_name: BTreeMap<&str, usize> = topology
            .nodes
            .iter()
            .enumerate()
            .map(|(index, topology_node)| (topology_node.name.as_str(), index))
            .collect();
        let get_edge_vertex_indices = |from_node_name: &str, next_node_name: &str| {
            Some((
                *node_index_by_name.get(from_node_name)?,
                *node_index_by_name.get(next_node_name)?,
            ))
        };
        self.link_byte_count_samples
            .retain(|(from_node_name, to_node_name), _| {
                get_edge_vertex_indices(from_node_name, to_node_name).is_some()
            });
        let idle_throughput_threshold = IDLE_BYTES_PER_SECOND
            + QUERY_BYTES_PER_SECOND_PER_NODE * node_index_by_name.len() as f64;
        let mut graph_edges = Vec::new();
        for topology_link in &topology.links {
            let previous_link_sample = self.link_byte_count_samples.insert(
                (topology_link.from.clone(), topology_link.to.clone()),
                (topology_link.bytes, Instant::now()),
            );
            let bytes_per_second = previous_link_sample.map(|(previous_bytes, sampled_at)| {
                topology_link.bytes.saturating_sub(previous_bytes) as f64
                    / sampled_at.elapsed().as_secs_f64()
            });
            let traffic_label = bytes_per_second
                .filter(|bytes_per_second| *bytes_per_second > idle_throughput_threshold)
                .map(|bytes_per_second| {
                    format!(
                        ", {}B/s",
                        output::format_byte_count(bytes_per_second as u64)
                    )
                });
            let edge_label = if topology_link.suspect {
                "not answering".to_owned()
            } else {
                format_link_label(topology_link, traffic_label.as_deref().unwrap_or_default())
            };
            let build_edge = |vertex_indices| GraphEdge {
                vertex_indices,
                label_text: edge_label,
                is_highlighted: is_link_highlighted(topology, route_node_names, topology_link),
                is_busy: traffic_label.is_some(),
                is_failing: topology_link.suspect,
            };
            graph_edges.extend(
                get_edge_vertex_indices(&topology_link.from, &topology_link.to).map(build_edge),
            );
        }
        let known_edges: BTreeSet<(usize, usize)> = self
            .link_byte_count_samples
            .keys()
            .filter_map(|(from_node_name, to_node_name)| {
                get_edge_vertex_indices(from_node_name, to_node_name)
            })
            .collect();
        let vertex_positions = graph::compute_layout(
            node_index_by_name.len(),
            &known_edges.into_iter().collect::<Vec<_>>(),
        );
        let build_vertex = |(topology_node, position): (&TopologyNode, _)| GraphVertex {
            label_text: {
                let local_node_label_suffix = if topology_node.is_local { " (you)" } else { "" };
                let address = (node_index_by_name.len() <= MAX_NODES_WITH_ADDRESSES)
                    .then(|| format!("\n{}", topology_node.ipv4));
                format!(
                    "{}{local_node_label_suffix}{}",
                    topology_node.name,
                    address.unwrap_or_default()
                )
            },
            layout_position: position,
            vertex_role: get_vertex_role(topology_node),
        };
        graph::draw_graph(
            &format_topology_summary(topology),
            &topology
                .nodes
                .iter()
                .zip(vertex_positions)
                .map(build_vertex)
                .collect::<Vec<_>>(),
            &graph_edges,
        )
    }
}

fn format_topology_summary(topology: &MeshTopology) -> String {
    let reachable_node_count = topology
        .nodes
        .iter()
        .filter(|topology_node| topology_node.version.is_some())
        .count();
    format!(
        "{}: {reachable_node_count} of {} in reach, {}",
        topology.network,
        output::format_count(topology.nodes.len(), "member"),
        output::format_count(topology.links.len(), "link")
    )
}

/// Renders `topology` in Graphviz's DOT language. Names are DNS labels, so they need quotes but no
/// escaping.
pub fn render_dot(topology: &MeshTopology, route_node_names: &[String]) -> String {
    let format_node_statement = |topology_node: &TopologyNode| {
        let dot_style_attributes = match get_vertex_role(topology_node) {
            VertexRole::Absent => " [style=dashed]",
            VertexRole::Leader => " [shape=diamond, style=filled]",
            VertexRole::GroupMember => " [style=filled]",
            VertexRole::Plain => "",
        };
        format!("  \"{}\"{dot_style_attributes};\n", topology_node.name)
    };
    let format_edge_statement = |topology_link: &Link| {
        let dot_style_attributes = if is_link_highlighted(topology, route_node_names, topology_link)
        {
            ", penwidth=3, color=darkorange"
        } else {
            ""
        };
        format!(
            "  \"{}\" -- \"{}\" [label=\"{}\"{dot_style_attributes}];\n",
            topology_link.from,
            topology_link.to,
            format_link_label(topology_link, "").replace('\n', "\\n")
        )
    };
    let dot_statements: String = topology
        .nodes
        .iter()
        .map(format_node_statement)
        .chain(topology.links.iter().map(format_edge_statement))
        .collect();
    format!("graph \"{}\" {{\n{dot_statements}}}\n", topology.network)
}
