//! Streams a node's events, merged with other members' joins and leaves of selected groups.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::mpsc::{self, SyncSender};

use crate::api::error::{ApiError, ErrorCode};
use crate::api::event::{Event, GroupMembership};
use crate::api::request::{GetTopology, Subscribe};
use crate::api::response::TopologyNode;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::time::{Duration, seconds};

const GROUP_POLL_INTERVAL: Duration = seconds(2);
/// A member that misses this many consecutive queries is reported to have left the group.
const MAX_MISSED_QUERIES: u8 = 3;

type EventSender = SyncSender<anyhow::Result<Event>>;

/// Passes each event to `on_event`, until that fails or the daemon stops.
///
/// A multicast tree does not tell a node who the members are, so the other members of each of
/// `polled_groups` are found with a periodic topology query, which starts after `Synchronized`.
pub fn watch_events(
    directories: &NodeDirectories,
    polled_groups: &[IpAddr],
    mut on_event: impl FnMut(&Event) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let ((), event_stream) = client::open_response_stream(directories, &Subscribe {})?;
    // The channel has no buffer, so the daemon's bound on queued events applies to a slow consumer.
    let (event_sender, event_receiver) = mpsc::sync_channel(0);
    let subscription_sender = event_sender.clone();
    std::thread::spawn(move || forward_events(event_stream, &subscription_sender));
    for event_result in event_receiver {
        let event = event_result?;
        on_event(&event)?;
        if event == Event::Synchronized && !polled_groups.is_empty() {
            let (directories, event_sender) = (directories.clone(), event_sender.clone());
            let group_trackers = polled_groups
                .iter()
                .copied()
                .map(GroupMemberTracker::new)
                .collect();
            std::thread::spawn(move || poll_groups(&directories, group_trackers, &event_sender));
        }
    }
    Ok(())
}

fn forward_events(event_stream: impl BufRead, event_sender: &EventSender) {
    // A later release may send events that this one cannot parse, and those are skipped.
    let mut events = (event_stream.lines().map_while(Result::ok))
        .filter_map(|event_line| serde_json::from_str(&event_line).ok());
    loop {
        let event_result = events.next().ok_or_else(|| {
            ApiError::new(ErrorCode::DaemonNotRunning, "the daemon has stopped").into()
        });
        if event_sender.send(event_result).is_err() {
            return;
        }
    }
}

fn poll_groups(
    directories: &NodeDirectories,
    mut group_trackers: Vec<GroupMemberTracker>,
    event_sender: &EventSender,
) {
    loop {
        for group_tracker in &mut group_trackers {
            let request = GetTopology {
                group: Some(group_tracker.group),
                ..GetTopology::default()
            };
            // The subscription reports a stopped daemon, so a failed query is only retried.
            let Ok(topology_report) = client::send_request(directories, &request) else {
                continue;
            };
            for event in group_tracker.update_members(&topology_report.topology.nodes) {
                if event_sender.send(Ok(event)).is_err() {
                    return;
                }
            }
        }
        std::thread::sleep(GROUP_POLL_INTERVAL);
    }
}

/// The remote members of one group, according to successive topology queries.
struct GroupMemberTracker {
    group: IpAddr,
    /// Each member's name, and the number of consecutive queries that it has missed.
    members_by_address: BTreeMap<Ipv4Addr, (String, u8)>,
}

impl GroupMemberTracker {
    fn new(group: IpAddr) -> Self {
        Self {
            group,
            members_by_address: BTreeMap::new(),
        }
    }

    /// Applies the result of one query, and returns the joins and leaves that it shows.
    fn update_members(&mut self, topology_nodes: &[TopologyNode]) -> Vec<Event> {
        let group = self.group;
        let mut events = Vec::new();
        for (_, missed_query_count) in self.members_by_address.values_mut() {
            *missed_query_count += 1;
        }
        for node in topology_nodes
            .iter()
            .filter(|node| !node.is_local && node.version.is_some())
        {
            let name = node.name.clone();
            if !node.member {
                if self.members_by_address.remove(&node.ipv4).is_some() {
                    events.push(Event::GroupLeft(GroupMembership { group, name }));
                }
            } else if self
                .members_by_address
                .insert(node.ipv4, (name.clone(), 0))
                .is_none()
            {
                events.push(Event::GroupJoined(GroupMembership { group, name }));
            }
        }
        let unresponsive_members = (self.members_by_address)
            .extract_if(.., |_, (_, missed_query_count)| {
                *missed_query_count >= MAX_MISSED_QUERIES
            });
        events.extend(
            unresponsive_members
                .map(|(_, (name, _))| Event::GroupLeft(GroupMembership { group, name })),
        );
        events
    }
}
