//! Takes the snapshots from which the API's events are derived, and streams events to a client.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::status;
use crate::api::protocol::encode_json_line;
use crate::api::subscription::NodeStateSnapshot;
use crate::api::warning::WarningReport;
use crate::daemon::shared::SharedDaemonState;
use crate::os::control::ControlConnection;
use crate::time::{Duration, seconds};

/// The minimum interval between reads of the daemon's warnings. A read may involve querying the
/// host firewall.
const WARNING_REFRESH_INTERVAL: Duration = seconds(1);

/// A cache of the daemon's warnings, with the time at which they were read.
type WarningCache = Mutex<Option<(Instant, Vec<WarningReport>)>>;

/// Publishes events to the subscribers of the daemon's event publisher until the node stops.
pub async fn publish_events(shared_daemon_state: SharedDaemonState) {
    let warning_cache = WarningCache::default();
    let event_publisher = &shared_daemon_state.event_publisher;
    event_publisher
        .publish_snapshots(|| take_node_state_snapshot(&shared_daemon_state, &warning_cache))
        .await;
}

async fn read_warnings(
    shared_daemon_state: &SharedDaemonState,
    warning_cache: &WarningCache,
) -> Option<Vec<WarningReport>> {
    let mut warning_cache = warning_cache.lock().await;
    if let Some((read_at, warnings)) = &*warning_cache
        && read_at.elapsed() < WARNING_REFRESH_INTERVAL
    {
        return Some(warnings.clone());
    }
    let warnings = status::collect_status(shared_daemon_state)
        .await
        .ok()?
        .warning_details;
    *warning_cache = Some((Instant::now(), warnings.clone()));
    Some(warnings)
}

async fn take_node_state_snapshot(
    shared_daemon_state: &SharedDaemonState,
    warning_cache: &WarningCache,
) -> Option<NodeStateSnapshot> {
    let warnings = read_warnings(shared_daemon_state, warning_cache).await?;
    let snapshot_future = shared_daemon_state
        .node_handle
        .query_node(|node, now| node.take_snapshot(now));
    Some(NodeStateSnapshot {
        warnings,
        ..snapshot_future.await.ok()?
    })
}

/// Writes one event per line to `control_connection`, until the client closes it or the node stops.
pub async fn stream_events(
    shared_daemon_state: &SharedDaemonState,
    mut control_connection: ControlConnection,
) -> anyhow::Result<()> {
    let mut event_subscription = shared_daemon_state.event_publisher.subscribe_to_events();
    loop {
        let api_event = tokio::select! {
            event = event_subscription.next_event() => event,
            _ = control_connection.read_u8() => None,
        };
        let Some(api_event) = api_event else {
            return Ok(());
        };
        control_connection
            .write_all(encode_json_line(&api_event)?.as_bytes())
            .await?;
    }
}
