//! Places text labels in a drawing at the positions that overlap least with the markers, lines and
//! labels already drawn.

use super::{Point, build_svg_text};

/// An upper estimate of a character's width and height. `BASELINE_OFFSET` is the distance from a
/// text line's middle to its baseline.
const CHAR_SIZE: Point = (7.0, 13.0);
const BASELINE_OFFSET: f64 = 4.0;
/// Half the width and height that a node's marker occupies.
const MARKER_HALF_SIZE: f64 = 9.0;
/// A line through a label is penalised like an overlap with a strip of this width.
const LINE_CROSSING_PENALTY_WIDTH: f64 = 4.0;

#[derive(Clone, Copy)]
struct BoundingBox {
    centre_point: Point,
    half_size: Point,
}

impl BoundingBox {
    fn compute_overlap_area(self, other_box: Self) -> f64 {
        let label_overlap_width = self.half_size.0 + other_box.half_size.0
            - (self.centre_point.0 - other_box.centre_point.0).abs();
        let overlap_height = self.half_size.1 + other_box.half_size.1
            - (self.centre_point.1 - other_box.centre_point.1).abs();
        label_overlap_width.max(0.0) * overlap_height.max(0.0)
    }

    /// Returns the length of the part of the line from `a` to `b` that lies inside this box.
    fn compute_crossing_length(self, (a, b): (Point, Point)) -> f64 {
        let clip_to_axis_range = |start_coordinate: f64,
                                  line_end_coordinate: f64,
                                  centre_coordinate: f64,
                                  half_size: f64| {
            let [lower_fraction, upper_fraction] =
                [centre_coordinate - half_size, centre_coordinate + half_size].map(|box_edge| {
                    (box_edge - start_coordinate) / (line_end_coordinate - start_coordinate)
                });
            (
                lower_fraction.min(upper_fraction),
                lower_fraction.max(upper_fraction),
            )
        };
        let x_clip_interval = clip_to_axis_range(a.0, b.0, self.centre_point.0, self.half_size.0);
        let y_crossing_fractions =
            clip_to_axis_range(a.1, b.1, self.centre_point.1, self.half_size.1);
        let clipped_segment_fraction = x_clip_interval.1.min(y_crossing_fractions.1).min(1.0)
            - x_clip_interval.0.max(y_crossing_fractions.0).max(0.0);
        clipped_segment_fraction.max(0.0) * (b.0 - a.0).hypot(b.1 - a.1)
    }
}

pub struct LabelPlacer {
    occupied_boxes: Vec<BoundingBox>,
    line_segments: Vec<(Point, Point)>,
    pub labels_svg: String,
}

impl LabelPlacer {
    pub fn new(
        node_positions: impl Iterator<Item = Point>,
        line_segments: Vec<(Point, Point)>,
    ) -> Self {
        let occupied_boxes = node_positions
            .map(|centre_point| BoundingBox {
                centre_point,
                half_size: (MARKER_HALF_SIZE, MARKER_HALF_SIZE),
            })
            .collect();
        Self {
            occupied_boxes,
            line_segments,
            labels_svg: String::new(),
        }
    }

    /// Places `label_text` below the node if the label overlaps nothing there, and otherwise on the
    /// side with the least overlap.
    pub fn place_node_label(&mut self, (x, y): Point, label_text: &str) {
        let x_offset = get_label_half_size(label_text).0 + MARKER_HALF_SIZE + 1.0;
        let y_offset = get_label_half_size(label_text).1 + MARKER_HALF_SIZE + 1.0;
        let side_directions = [
            (0, 1),
            (0, -1),
            (1, 0),
            (-1, 0),
            (1, 1),
            (-1, 1),
            (1, -1),
            (-1, -1),
        ];
        let candidate_centres = side_directions
            .map(|(dx, dy)| (x + x_offset * f64::from(dx), y + y_offset * f64::from(dy)));
        let (_, bounding_box) = self.find_least_overlap(&candidate_centres, label_text);
        self.draw_label(bounding_box, label_text);
    }

    /// Labels the link from `point_a` to `point_b`, on one side of its line. Unless
    /// `must_draw_label` is set, the label is omitted if it would overlap anything.
    pub fn place_edge_label(
        &mut self,
        point_a: Point,
        point_b: Point,
        label_text: &str,
        must_draw_label: bool,
    ) {
        let (dx, dy) = (point_b.0 - point_a.0, point_b.1 - point_a.1);
        let edge_length = dx.hypot(dy).max(1e-9);
        let unit_normal = (-dy / edge_length, dx / edge_length);
        let clearance_distance = get_label_half_size(label_text).0 * unit_normal.0.abs()
            + get_label_half_size(label_text).1 * unit_normal.1.abs()
            + 3.0;
        let get_label_positions_at = |fraction_along_edge: f64| {
            [-clearance_distance, clearance_distance].map(|normal_offset| {
                (
                    point_a.0 + dx * fraction_along_edge + unit_normal.0 * normal_offset,
                    point_a.1 + dy * fraction_along_edge + unit_normal.1 * normal_offset,
                )
            })
        };
        let (overlap_area, bounding_box) = self.find_least_overlap(
            [0.5, 0.4, 0.6, 0.3, 0.7]
                .map(get_label_positions_at)
                .as_flattened(),
            label_text,
        );
        if must_draw_label || overlap_area == 0.0 {
            self.draw_label(bounding_box, label_text);
        }
    }

    /// Returns the overlap and the bounding box of `label_text` at the first of `candidate_centres`
    /// with the least overlap.
    fn find_least_overlap(
        &self,
        candidate_centres: &[Point],
        label_text: &str,
    ) -> (f64, BoundingBox) {
        let candidate_boxes = candidate_centres.iter().map(|centre_point| BoundingBox {
            centre_point: *centre_point,
            half_size: get_label_half_size(label_text),
        });
        let measure_overlap = |bounding_box: BoundingBox| {
            let box_overlap_area: f64 = self
                .occupied_boxes
                .iter()
                .map(|occupied_box| bounding_box.compute_overlap_area(*occupied_box))
                .sum();
            let line_crossing_length: f64 = self
                .line_segments
                .iter()
                .map(|line_segment| bounding_box.compute_crossing_length(*line_segment))
                .sum();
            (
                box_overlap_area + line_crossing_length * LINE_CROSSING_PENALTY_WIDTH,
                bounding_box,
            )
        };
        candidate_boxes
            .map(measure_overlap)
            .min_by(|a, b| f64::total_cmp(&a.0, &b.0))
            .expect("there is at least one candidate position")
    }

    fn draw_label(&mut self, bounding_box: BoundingBox, label_text: &str) {
        for (row_index, text_line) in label_text.lines().enumerate() {
            let line_centre_y = bounding_box.centre_point.1 - bounding_box.half_size.1
                + CHAR_SIZE.1 * (row_index as f64 + 0.5);
            self.labels_svg += &build_svg_text(
                bounding_box.centre_point.0,
                line_centre_y + BASELINE_OFFSET,
                "middle",
                text_line,
            );
        }
        self.occupied_boxes.push(bounding_box);
    }
}

fn get_label_half_size(label_text: &str) -> Point {
    let longest_line_len = label_text
        .lines()
        .map(|line| line.chars().count())
        .max()
        .unwrap_or(0);
    (
        longest_line_len as f64 * CHAR_SIZE.0 / 2.0,
        label_text.lines().count() as f64 * CHAR_SIZE.1 / 2.0,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_avoid_lines_when_space_is_available() {
        let node_positions = [
            (300.0, 300.0),
            (300.0, 500.0),
            (550.0, 300.0),
            (100.0, 120.0),
        ];
        let line_segments: Vec<_> = node_positions[1..]
            .iter()
            .map(|end_point| (node_positions[0], *end_point))
            .collect();
        let mut label_placer = LabelPlacer::new(node_positions.into_iter(), line_segments.clone());
        node_positions.iter().for_each(|node_position| {
            label_placer.place_node_label(*node_position, "laptop\n10.87.200.100")
        });
        line_segments
            .iter()
            .for_each(|(a, b)| label_placer.place_edge_label(*a, *b, "12 ms", true));
        let label_line_overlap_lengths =
            label_placer.occupied_boxes[4..]
                .iter()
                .flat_map(|bounding_box| {
                    line_segments
                        .iter()
                        .map(|line_segment| bounding_box.compute_crossing_length(*line_segment))
                });
        assert_eq!(
            (
                label_placer.occupied_boxes.len(),
                label_line_overlap_lengths.sum::<f64>()
            ),
            (11, 0.0)
        );
        assert!(label_placer.occupied_boxes[0].compute_crossing_length(line_segments[0]) > 0.0);
    }

    #[test]
    fn close_node_labels_do_not_overlap_and_optional_edge_label_is_omitted() {
        let node_positions = [(100.0, 100.0), (120.0, 100.0), (110.0, 122.0)];
        let mut label_placer = LabelPlacer::new(node_positions.into_iter(), Vec::new());
        node_positions
            .iter()
            .for_each(|node_position| label_placer.place_node_label(*node_position, "laptop-12"));
        label_placer.place_edge_label(
            node_positions[0],
            node_positions[1],
            "12 ms, 1.2 MB/s",
            false,
        );
        assert_eq!(label_placer.occupied_boxes.len(), 6);
        for (index, label_box) in label_placer
            .occupied_boxes
            .iter()
            .enumerate()
            .skip(node_positions.len())
        {
            assert!(
                label_placer.occupied_boxes[..index]
                    .iter()
                    .all(|earlier_box| earlier_box.compute_overlap_area(*label_box) == 0.0)
            );
        }
    }
}
