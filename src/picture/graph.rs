//! Layout and SVG drawing of a graph of nodes and links.

use super::labels::LabelPlacer;
use super::{COLOUR_PALETTE, Point, build_svg_document, build_svg_line};

/// The page size for a graph with few nodes. It grows to `LARGE_CANVAS_SIZE` at
/// `LARGE_GRAPH_NODE_COUNT` nodes.
const SMALL_GRAPH_PAGE_SIZE: Point = (720.0, 600.0);
const LARGE_CANVAS_SIZE: Point = (1280.0, 780.0);
const LARGE_GRAPH_NODE_COUNT: f64 = 100.0;
const PAGE_MARGIN: f64 = 72.0;
/// With more edges than this, only highlighted, busy or failing edges are labelled, and only where
/// the label overlaps nothing.
const MAX_LABELLED_EDGES: usize = 20;
const MAX_LAYOUT_ITERATIONS: usize = 300;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VertexRole {
    Plain,
    Absent,
    GroupMember,
    Leader,
}

pub struct GraphVertex {
    pub label_text: String,
    pub layout_position: Point,
    pub vertex_role: VertexRole,
}

#[derive(Default)]
pub struct GraphEdge {
    pub vertex_indices: (usize, usize),
    pub label_text: String,
    /// Whether the edge is part of the selected route or tree.
    pub is_highlighted: bool,
    pub is_busy: bool,
    pub is_failing: bool,
}

/// Positions the nodes in the unit square so that their distances approximate their hop distances
/// (stress majorisation). The layout is deterministic.
pub fn compute_layout(node_count: usize, links: &[(usize, usize)]) -> Vec<Point> {
    let mut adjacency_lists = vec![Vec::new(); node_count];
    for (a, b) in links {
        adjacency_lists[*a].push(*b);
        adjacency_lists[*b].push(*a);
    }
    let hop_distances: Vec<Vec<Option<f64>>> = (0..node_count)
        .map(|source_vertex_index| compute_hop_distances(source_vertex_index, &adjacency_lists))
        .collect();
    let disconnected_hop_distance = hop_distances
        .iter()
        .flatten()
        .flatten()
        .fold(1.0, |max_hop_distance, hop_distance| {
            hop_distance.max(max_hop_distance)
        })
        * 0.6
        + 1.0;
    let get_spiral_position = |vertex_index: usize| {
        let spiral_angle = vertex_index as f64 * 2.4;
        let spiral_radius = (vertex_index as f64 + 1.0).sqrt();
        (
            spiral_radius * spiral_angle.cos(),
            spiral_radius * spiral_angle.sin(),
        )
    };
    let mut vertex_positions: Vec<Point> = (0..node_count).map(get_spiral_position).collect();
    // Each iteration is quadratic in the number of nodes, so a large graph gets fewer iterations.
    for _ in 0..MAX_LAYOUT_ITERATIONS
        .min(20_000_000 / (node_count * node_count + 1))
        .max(10)
    {
        for vertex_index in (0..node_count).filter(|_| node_count > 1) {
            let mut weighted_x_sum = 0.0;
            let mut weighted_y_sum = 0.0;
            let mut total_weight = 0.0;
            for other_vertex_index in
                (0..node_count).filter(|other_vertex_index| *other_vertex_index != vertex_index)
            {
                let target_layout_distance = hop_distances[vertex_index][other_vertex_index]
                    .unwrap_or(disconnected_hop_distance);
                let other_position = vertex_positions[other_vertex_index];
                let dx = vertex_positions[vertex_index].0 - other_position.0;
                let dy = vertex_positions[vertex_index].1 - other_position.1;
                let stress_weight = target_layout_distance.powi(-2);
                let distance_scale_factor = target_layout_distance / dx.hypot(dy).max(1e-6);
                weighted_x_sum += stress_weight * (other_position.0 + dx * distance_scale_factor);
                weighted_y_sum += stress_weight * (other_position.1 + dy * distance_scale_factor);
                total_weight += stress_weight;
            }
            vertex_positions[vertex_index] =
                (weighted_x_sum / total_weight, weighted_y_sum / total_weight);
        }
    }
    fit_to_unit_square(&align_principal_axis(&vertex_positions))
}

fn compute_hop_distances(
    start_vertex_index: usize,
    adjacency_lists: &[Vec<usize>],
) -> Vec<Option<f64>> {
    let mut hop_distances = vec![None; adjacency_lists.len()];
    let mut search_queue = std::collections::VecDeque::from([(start_vertex_index, 0.0)]);
    while let Some((vertex_index, hop_distance)) = search_queue.pop_front() {
        if hop_distances[vertex_index].is_none() {
            hop_distances[vertex_index] = Some(hop_distance);
            search_queue.extend(
                adjacency_lists[vertex_index]
                    .iter()
                    .map(|neighbour_index| (*neighbour_index, hop_distance + 1.0)),
            );
        }
    }
    hop_distances
}

/// Rotates a layout so that its principal axis is horizontal.
fn align_principal_axis(vertex_positions: &[Point]) -> Vec<Point> {
    let compute_mean = |get_coordinate: fn(&Point) -> f64| {
        vertex_positions.iter().map(get_coordinate).sum::<f64>() / vertex_positions.len() as f64
    };
    let centroid = (
        compute_mean(|vertex_position| vertex_position.0),
        compute_mean(|vertex_position| vertex_position.1),
    );
    let iter_centred_positions = || {
        vertex_positions
            .iter()
            .map(|(x, y)| (x - centroid.0, y - centroid.1))
    };
    let (cross_product_sum, square_difference_sum) =
        iter_centred_positions().fold((0.0, 0.0), |covariance_sums, (x, y)| {
            (
                covariance_sums.0 + 2.0 * x * y,
                covariance_sums.1 + x * x - y * y,
            )
        });
    let (sin, cos) = (f64::atan2(cross_product_sum, square_difference_sum) / 2.0).sin_cos();
    iter_centred_positions()
        .map(|(x, y)| (x * cos + y * sin, y * cos - x * sin))
        .collect()
}

/// Scales `vertex_positions` to fit the unit square, preserving their proportions.
pub fn fit_to_unit_square(vertex_positions: &[Point]) -> Vec<Point> {
    let get_coordinate_extent = |get_coordinate: fn(&Point) -> f64| {
        let iter_coordinates = || vertex_positions.iter().map(get_coordinate);
        let min_value = iter_coordinates().fold(f64::MAX, f64::min);
        let max_value = iter_coordinates().fold(f64::MIN, f64::max);
        (f64::midpoint(min_value, max_value), max_value - min_value)
    };
    let (centre_x, width) = get_coordinate_extent(|vertex_position| vertex_position.0);
    let (centre_y, height) = get_coordinate_extent(|vertex_position| vertex_position.1);
    let max_layout_dimension = width.max(height).max(1e-9);
    vertex_positions
        .iter()
        .map(|vertex_position| {
            (
                0.5 + (vertex_position.0 - centre_x) / max_layout_dimension,
                0.5 + (vertex_position.1 - centre_y) / max_layout_dimension,
            )
        })
        .collect()
}

/// Draws the graph as SVG. Leaders are diamonds, members are filled circles, and absent nodes are
/// dashed circles.
pub fn draw_graph(
    title_text: &str,
    graph_vertices: &[GraphVertex],
    graph_edges: &[GraphEdge],
) -> String {
    let size_factor = (graph_vertices.len() as f64 / LARGE_GRAPH_NODE_COUNT).min(1.0);
    let interpolate_canvas_dimension = |small_page_dimension: f64, large_page_dimension: f64| {
        (small_page_dimension + (large_page_dimension - small_page_dimension) * size_factor).round()
    };
    let canvas_size = (
        interpolate_canvas_dimension(SMALL_GRAPH_PAGE_SIZE.0, LARGE_CANVAS_SIZE.0),
        interpolate_canvas_dimension(SMALL_GRAPH_PAGE_SIZE.1, LARGE_CANVAS_SIZE.1),
    );
    let get_page_position = |vertex_index: usize| {
        let (x, y) = graph_vertices[vertex_index].layout_position;
        (
            PAGE_MARGIN + x * (canvas_size.0 - 2.0 * PAGE_MARGIN),
            PAGE_MARGIN + y * (canvas_size.1 - 2.0 * PAGE_MARGIN),
        )
    };
    let mut label_placer = LabelPlacer::new(
        (0..graph_vertices.len()).map(get_page_position),
        graph_edges
            .iter()
            .map(|graph_edge| {
                (
                    get_page_position(graph_edge.vertex_indices.0),
                    get_page_position(graph_edge.vertex_indices.1),
                )
            })
            .collect(),
    );
    for (vertex_index, vertex) in graph_vertices
        .iter()
        .enumerate()
        .filter(|(_, vertex)| !vertex.label_text.is_empty())
    {
        label_placer.place_node_label(get_page_position(vertex_index), &vertex.label_text);
    }
    let mut svg_body = String::new();
    for is_highlighted in [false, true] {
        for graph_edge in graph_edges
            .iter()
            .filter(|graph_edge| graph_edge.is_highlighted == is_highlighted)
        {
            let edge_start_point = get_page_position(graph_edge.vertex_indices.0);
            let edge_end_position = get_page_position(graph_edge.vertex_indices.1);
            let stroke_attributes = match (is_highlighted, graph_edge.is_busy) {
                (true, _) => format!("stroke=\"{}\" stroke-width=\"3.5\"", COLOUR_PALETTE[1]),
                (false, true) => format!("stroke=\"{}\" stroke-width=\"2.5\"", COLOUR_PALETTE[0]),
                (false, false) => "class=\"faint\" stroke-width=\"1.5\"".to_owned(),
            };
            svg_body += &build_svg_line(
                edge_start_point,
                edge_end_position,
                &(stroke_attributes
                    + if graph_edge.is_failing {
                        " stroke-dasharray=\"4 4\""
                    } else {
                        ""
                    }),
            );
            let has_few_edges = graph_edges.len() <= MAX_LABELLED_EDGES;
            if !graph_edge.label_text.is_empty()
                && (has_few_edges || is_highlighted || graph_edge.is_busy || graph_edge.is_failing)
            {
                label_placer.place_edge_label(
                    edge_start_point,
                    edge_end_position,
                    &graph_edge.label_text,
                    has_few_edges,
                );
            }
        }
    }
    for (vertex_index, vertex) in graph_vertices.iter().enumerate() {
        let (x, y) = get_page_position(vertex_index);
        let vertex_colour = COLOUR_PALETTE[0];
        let draw_circle = |style_attributes: String| {
            format!(
                "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"6\" stroke-width=\"2\" {style_attributes}/>\n"
            )
        };
        svg_body += &match vertex.vertex_role {
            VertexRole::Leader => format!(
                "<path d=\"M{x:.1} {y:.1}m0 -11l11 11l-11 11l-11 -11z\" fill=\"{vertex_colour}\"/>\n"
            ),
            VertexRole::GroupMember => draw_circle(format!(
                "fill=\"{vertex_colour}\" stroke=\"{vertex_colour}\""
            )),
            VertexRole::Plain => draw_circle(format!("class=\"paper\" stroke=\"{vertex_colour}\"")),
            VertexRole::Absent => draw_circle(format!(
                "class=\"paper\" stroke=\"{}\" stroke-dasharray=\"3 2\"",
                COLOUR_PALETTE[7]
            )),
        };
    }
    build_svg_document(
        canvas_size.0,
        canvas_size.1,
        title_text,
        &(svg_body + &label_placer.labels_svg),
    )
}
