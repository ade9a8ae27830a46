//! Measures the mesh on request, and explains why a member is slow or unreachable.
//!
//! [`DiagnosticsState`] is the part that the node owns: it forwards probes, responds to queries and
//! runs speed tests. The caller owns each longer procedure, such as a [`MemberExamination`], and
//! polls it with the node until it has a result.

mod causes;
mod dispatch;
mod examination;
mod group_inspection;
mod hop_series;
mod path_inspection;
mod policy_check;
mod probes;
mod speed_measurement;
mod speed_test;
mod state;
mod stream_alerts;
mod transfer;

pub use examination::MemberExamination;
pub use group_inspection::GroupInspection;
pub use path_inspection::{PathInspection, Procedure};
pub use speed_measurement::{SpeedMeasurement, SpeedTestError};
pub use speed_test::MAX_TRANSFER_DURATION;
pub(super) use state::DiagnosticsState;
