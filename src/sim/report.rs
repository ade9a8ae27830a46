//! The results of a simulation: tables of figures, and plots.

use serde_json::{Map, Value};

#[derive(Default)]
pub struct SimReport {
    pub report_tables: Vec<ReportTable>,
    /// The file name and SVG text of each plot.
    pub svg_plots: Vec<(String, String)>,
    /// A description of each invariant that was violated.
    pub invariant_violations: Vec<String>,
}

pub struct ReportTable {
    pub table_name: &'static str,
    pub rows: Vec<ReportRow>,
}

/// A table row: its cells in order, each with its column name.
pub type ReportRow = Vec<(&'static str, Value)>;

/// Converts `value` to a JSON number rounded to two decimal places, or to null.
pub fn to_rounded_json(number: impl Into<Option<f64>>) -> Value {
    number
        .into()
        .map(|number| (number * 100.0).round() / 100.0)
        .into()
}

impl SimReport {
    pub fn to_json(&self) -> Value {
        let to_json_object = |row: &ReportRow| {
            Value::from(
                row.iter()
                    .map(|(column_name, cell)| ((*column_name).to_owned(), cell.clone()))
                    .collect::<Map<_, _>>(),
            )
        };
        let report_tables_json = self.report_tables.iter().map(|report_table| {
            (
                report_table.table_name.to_owned(),
                report_table.rows.iter().map(to_json_object).collect(),
            )
        });
        Value::Object(
            report_tables_json
                .chain([(
                    "failures".to_owned(),
                    self.invariant_violations.clone().into(),
                )])
                .collect(),
        )
    }
}

impl ReportTable {
    /// Returns the values of `x_column_name` and `y_column` as points, from the rows that
    /// `row_predicate` accepts.
    pub fn extract_points(
        &self,
        x_column_name: &str,
        y_column: &str,
        row_predicate: impl Fn(&ReportRow) -> bool,
    ) -> Vec<(f64, f64)> {
        let get_numeric_cell = |row: &ReportRow, column_name_to_find: &str| {
            row.iter()
                .find(|(column_name, _)| *column_name == column_name_to_find)?
                .1
                .as_f64()
        };
        self.rows
            .iter()
            .filter(|row| row_predicate(row))
            .filter_map(|row| {
                get_numeric_cell(row, x_column_name).zip(get_numeric_cell(row, y_column))
            })
            .collect()
    }
}
