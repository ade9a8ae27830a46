//! Persists the packet counters of multicast streams from a clean stop to the next start. Without
//! the counters, a restarted node must briefly drop multicast packets, because it cannot detect
//! duplicates of packets that it has already delivered.

use serde::{Deserialize, Serialize};

use super::directories::NodeDirectories;
use crate::maodv::streams::SavedMulticastStreamPosition;
use crate::node::Node;
use crate::os::{clock, files};
use crate::time::{Duration, seconds};

/// Maximum age of a saved multicast stream counters file. An older file is ignored, because a
/// release that does not read the file may have run since it was saved.
const MAX_STREAMS_FILE_AGE: Duration = seconds(15);

#[derive(Serialize, Deserialize)]
struct MulticastStreamsFile {
    node: u64,
    /// The time of saving, since the Unix epoch.
    saved_at: Duration,
    streams: Vec<SavedMulticastStreamPosition>,
}

pub fn save_stream_counters(directories: &NodeDirectories, node: &Node) {
    let Some(saved_streams) = node.export_multicast_streams(clock::now()) else {
        return;
    };
    let streams_file = MulticastStreamsFile {
        node: node.id().0,
        saved_at: clock::get_wall_time(),
        streams: saved_streams,
    };
    let stream_counters_path = directories.stream_counters_path();
    let json_bytes = serde_json::to_vec(&streams_file).expect("streams serialize as JSON");
    if let Err(error) =
        files::replace_atomically(&stream_counters_path, &json_bytes, files::PRIVATE_FILE_MODE)
    {
        tracing::warn!("writing {} failed: {error}", stream_counters_path.display());
    }
}

/// Restores the saved multicast stream counters. The file is used only if it can be deleted,
/// because its counters would be stale after a later crash.
pub fn restore_stream_counters(directories: &NodeDirectories, node: &mut Node) {
    let stream_counters_path = directories.stream_counters_path();
    if let Ok(json_bytes) = files::read_if_owned(&stream_counters_path)
        && files::remove(&stream_counters_path).is_ok()
        && let Ok(streams_file) = serde_json::from_slice::<MulticastStreamsFile>(&json_bytes)
        && streams_file.node == node.id().0
        && clock::get_wall_time().abs_diff(streams_file.saved_at) < MAX_STREAMS_FILE_AGE
    {
        node.restore_multicast_streams(clock::now(), streams_file.streams);
    }
}
