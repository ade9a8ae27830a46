//! The state that concurrent control requests share.

use std::sync::atomic::{AtomicU32, AtomicUsize};

#[derive(Default)]
pub struct ControlApiState {
    /// Serialises config changes, so that concurrent control requests do not interleave their
    /// updates.
    pub config_lock: tokio::sync::Mutex<()>,
    pub next_trace_id: AtomicU32,
    pub capture_client_count: AtomicUsize,
}
