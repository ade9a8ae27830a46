//! Passes the kernel's list of multicast groups joined on the TUN interface to the node, at start
//! and after each change. IGMP and MLD reports may be disabled or filtered, but the kernel's list
//! is always complete.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::daemon::shared::SharedDaemonState;
use crate::os::{self, clock};
use crate::time::{Duration, Instant, millis, seconds};

/// The minimum interval between reads of the kernel's multicast group list, so that a burst of
/// changes is handled together.
const MIN_GROUP_READ_INTERVAL: Duration = millis(20);
/// The interval at which an unchanged multicast group list is passed to the node again, in case a
/// delayed IGMP or MLD report has overridden the list.
const GROUP_LIST_REFRESH_INTERVAL: Duration = seconds(30);

/// Keeps the node's group list in sync with the kernel's until the daemon stops. Returns
/// immediately if the node has no interface.
pub async fn synchronize_multicast_groups(daemon_state: SharedDaemonState) {
    let Some(mut interface_index) = get_interface_index(&daemon_state).await else {
        return;
    };
    let change_notifier = Arc::new(Notify::new());
    let group_change_notifier = change_notifier.clone();
    tokio::spawn(os::watch_groups(move || group_change_notifier.notify_one()));
    let mut last_reported_groups = BTreeSet::new();
    let mut refresh_at = Instant::ZERO;
    loop {
        let read_at = clock::now();
        let mut joined_groups = read_joined_groups(interface_index);
        // An interface is always in the all-hosts group, so an empty list means that it may have
        // been recreated with a new index.
        if joined_groups.is_empty() {
            interface_index = get_interface_index(&daemon_state)
                .await
                .unwrap_or(interface_index);
            joined_groups = read_joined_groups(interface_index);
        }
        if joined_groups != last_reported_groups || refresh_at <= read_at {
            // The kernel's list is not a snapshot: a read that overlaps a change can skip an entry.
            joined_groups.extend(read_joined_groups(interface_index));
            last_reported_groups.clone_from(&joined_groups);
            refresh_at = read_at + GROUP_LIST_REFRESH_INTERVAL;
            daemon_state.node_handle.post_to_node(move |node, now| {
                node.apply_kernel_group_list(now, read_at, &joined_groups)
            });
        }
        tokio::time::sleep(MIN_GROUP_READ_INTERVAL).await;
        tokio::time::timeout(GROUP_LIST_REFRESH_INTERVAL, change_notifier.notified())
            .await
            .ok();
    }
}

async fn get_interface_index(daemon_state: &SharedDaemonState) -> Option<u32> {
    daemon_state
        .node_handle
        .get_io_status()
        .await
        .ok()?
        .interface_index
}

fn read_joined_groups(interface_index: u32) -> BTreeSet<IpAddr> {
    os::list_joined_groups(interface_index)
        .into_iter()
        .collect()
}
