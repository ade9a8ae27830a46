//! Event subscriptions. One task takes snapshots of the node's state while there are subscribers,
//! and each subscriber turns the differences between snapshots into events. Packet forwarding code
//! emits no events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};

use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{Notify, broadcast, mpsc, oneshot};

use super::API_VERSION;
use super::event::{Event, GroupMembership, GroupState, LinkState, RouteState};
use super::report::MemberReport;
use super::warning::WarningReport;
use crate::time::{Duration, millis};

/// The interval between snapshots. A state that lasts for less may produce no event.
const EVENT_SNAPSHOT_INTERVAL: Duration = millis(200);
/// Maximum number of snapshots that are kept for subscribers that have not read them yet.
const MAX_QUEUED_SNAPSHOTS: usize = 32;

/// The state that events describe, with each item under the key that identifies it.
#[derive(Clone, Default, PartialEq)]
pub struct NodeStateSnapshot {
    pub local_name: String,
    pub members: BTreeMap<Ipv6Addr, MemberReport>,
    pub links: BTreeMap<String, LinkState>,
    pub routes: BTreeMap<String, RouteState>,
    pub groups: BTreeMap<IpAddr, GroupState>,
    pub warnings: Vec<WarningReport>,
}

impl NodeStateSnapshot {
    /// Returns the events that describe the changes from this snapshot to `next_snapshot`.
    fn list_changes(&self, next_snapshot: &Self) -> Vec<Event> {
        let list_warnings_only_in = |snapshot: &Self, other_snapshot: &Self| {
            let mut warnings = snapshot.warnings.clone();
            warnings.retain(|warning| !other_snapshot.warnings.contains(warning));
            warnings.into_iter()
        };
        let list_groups_joined_only_in = |snapshot: &Self, other_snapshot: &Self| {
            let is_joined_in_other = |group| {
                other_snapshot
                    .groups
                    .get(group)
                    .is_some_and(|group_state| group_state.member)
            };
            (snapshot.groups.iter())
                .filter(|(group, group_state)| group_state.member && !is_joined_in_other(*group))
                .map(|(group, _)| GroupMembership {
                    group: *group,
                    name: next_snapshot.local_name.clone(),
                })
                .collect::<Vec<_>>()
                .into_iter()
        };
        let member_event_constructors = [
            Event::MemberAdded,
            Event::MemberChanged,
            Event::MemberRemoved,
        ];
        let link_event_constructors = [Event::LinkAdded, Event::LinkChanged, Event::LinkRemoved];
        let route_event_constructors =
            [Event::RouteAdded, Event::RouteChanged, Event::RouteRemoved];
        let group_event_constructors =
            [Event::GroupAdded, Event::GroupChanged, Event::GroupRemoved];
        diff_maps_to_events(
            &self.members,
            &next_snapshot.members,
            member_event_constructors,
        )
        .into_iter()
        .chain(diff_maps_to_events(
            &self.links,
            &next_snapshot.links,
            link_event_constructors,
        ))
        .chain(diff_maps_to_events(
            &self.routes,
            &next_snapshot.routes,
            route_event_constructors,
        ))
        .chain(diff_maps_to_events(
            &self.groups,
            &next_snapshot.groups,
            group_event_constructors,
        ))
        .chain(list_groups_joined_only_in(self, next_snapshot).map(Event::GroupLeft))
        .chain(list_groups_joined_only_in(next_snapshot, self).map(Event::GroupJoined))
        .chain(list_warnings_only_in(self, next_snapshot).map(Event::WarningRemoved))
        .chain(list_warnings_only_in(next_snapshot, self).map(Event::WarningAdded))
        .collect()
    }
}

/// Returns one event for each key whose item differs between `previous_table` and
/// `new_snapshot_table`.
fn diff_maps_to_events<K: Ord, T: Clone + PartialEq>(
    previous_table: &BTreeMap<K, T>,
    new_snapshot_table: &BTreeMap<K, T>,
    [to_added_event, to_changed_event, to_removed_event]: [fn(T) -> Event; 3],
) -> Vec<Event> {
    let all_keys: BTreeSet<&K> = previous_table
        .keys()
        .chain(new_snapshot_table.keys())
        .collect();
    all_keys
        .into_iter()
        .filter_map(move |map_key| {
            match (previous_table.get(map_key), new_snapshot_table.get(map_key)) {
                (None, Some(item)) => Some(to_added_event(item.clone())),
                (Some(old_item), Some(item)) if old_item != item => {
                    Some(to_changed_event(item.clone()))
                }
                (Some(item), None) => Some(to_removed_event(item.clone())),
                _ => None,
            }
        })
        .collect()
}

type SnapshotReceiver = broadcast::Receiver<Arc<NodeStateSnapshot>>;
/// Delivers the current snapshot, and the receiver of later ones, to a new subscriber.
type NewSubscriberSender = oneshot::Sender<(Arc<NodeStateSnapshot>, SnapshotReceiver)>;

/// The source of a node's event streams.
pub struct EventPublisher {
    new_subscriber_sender: mpsc::UnboundedSender<NewSubscriberSender>,
    /// The queue of new subscribers. [`Self::publish_snapshots`] takes ownership of it, so every
    /// event stream ends when that task ends.
    subscriber_receiver: Mutex<Option<mpsc::UnboundedReceiver<NewSubscriberSender>>>,
    snapshot_notifier: Notify,
}

impl Default for EventPublisher {
    fn default() -> Self {
        let (subscriber_sender, subscriber_receiver) = mpsc::unbounded_channel();
        Self {
            new_subscriber_sender: subscriber_sender,
            subscriber_receiver: Mutex::new(Some(subscriber_receiver)),
            snapshot_notifier: Notify::new(),
        }
    }
}

impl EventPublisher {
    /// Starts a subscription. The stream may be read from any thread or async runtime.
    pub fn subscribe_to_events(&self) -> EventStream {
        let (first_snapshot_sender, first_snapshot_receiver) = oneshot::channel();
        // If publishing has ended, `subscriber` is dropped, which ends the stream.
        self.new_subscriber_sender.send(first_snapshot_sender).ok();
        EventStream {
            snapshot_source: SnapshotSource::Pending(first_snapshot_receiver),
            last_snapshot: Arc::default(),
            pending_events: VecDeque::from([Event::Hello {
                api_version: API_VERSION,
                daemon_version: env!("CARGO_PKG_VERSION").to_owned(),
            }]),
        }
    }

    /// Takes the next snapshot without waiting for the interval, if there are subscribers.
    pub fn request_snapshot(&self) {
        self.snapshot_notifier.notify_one();
    }

    /// Publishes the results of `take_snapshot` until it returns `None`. While there are no
    /// subscribers, `take_snapshot` is not called and no timer runs.
    pub async fn publish_snapshots<F: Future<Output = Option<NodeStateSnapshot>>>(
        &self,
        mut take_snapshot: impl FnMut() -> F,
    ) {
        let receiver_guard = self.subscriber_receiver.lock().ok();
        let Some(mut new_subscribers) =
            receiver_guard.and_then(|mut receiver_guard| receiver_guard.take())
        else {
            return;
        };
        let snapshot_sender = broadcast::Sender::new(MAX_QUEUED_SNAPSHOTS);
        let mut last_snapshot = Arc::<NodeStateSnapshot>::default();
        loop {
            let has_subscribers = snapshot_sender.receiver_count() > 0;
            let new_subscriber = tokio::select! {
                subscriber = new_subscribers.recv() => subscriber,
                () = tokio::time::sleep(EVENT_SNAPSHOT_INTERVAL), if has_subscribers => None,
                () = self.snapshot_notifier.notified(), if has_subscribers => None,
            };
            if new_subscriber
                .as_ref()
                .is_some_and(oneshot::Sender::is_closed)
            {
                continue;
            }
            let Some(snapshot) = take_snapshot().await else {
                return;
            };
            if snapshot != *last_snapshot {
                last_snapshot = Arc::new(snapshot);
                snapshot_sender.send(last_snapshot.clone()).ok();
            }
            if let Some(subscriber) = new_subscriber {
                let _ = subscriber.send((last_snapshot.clone(), snapshot_sender.subscribe()));
            }
        }
    }
}

enum SnapshotSource {
    Pending(oneshot::Receiver<(Arc<NodeStateSnapshot>, SnapshotReceiver)>),
    Subscribed(SnapshotReceiver),
    Closed,
}

/// A subscription to a node's [`Event`]s. Dropping it ends the subscription.
pub struct EventStream {
    snapshot_source: SnapshotSource,
    last_snapshot: Arc<NodeStateSnapshot>,
    pending_events: VecDeque<Event>,
}

impl EventStream {
    /// Returns the next event, or `None` once the node has stopped. It is cancellation safe.
    pub async fn next_event(&mut self) -> Option<Event> {
        while self.pending_events.is_empty() {
            match &mut self.snapshot_source {
                SnapshotSource::Pending(first_snapshot_receiver) => {
                    match first_snapshot_receiver.await {
                        Ok((snapshot, snapshot_receiver)) => {
                            self.snapshot_source = SnapshotSource::Subscribed(snapshot_receiver);
                            self.queue_changes(snapshot);
                            self.pending_events.push_back(Event::Synchronized);
                        }
                        Err(_) => self.snapshot_source = SnapshotSource::Closed,
                    }
                }
                SnapshotSource::Subscribed(snapshot_receiver) => {
                    match snapshot_receiver.recv().await {
                        Ok(snapshot) => self.queue_changes(snapshot),
                        Err(RecvError::Lagged(missed_updates)) => {
                            return Some(Event::Lagged { missed_updates });
                        }
                        Err(RecvError::Closed) => self.snapshot_source = SnapshotSource::Closed,
                    }
                }
                SnapshotSource::Closed => return None,
            }
        }
        self.pending_events.pop_front()
    }

    fn queue_changes(&mut self, next_snapshot: Arc<NodeStateSnapshot>) {
        self.pending_events
            .extend(self.last_snapshot.list_changes(&next_snapshot));
        self.last_snapshot = next_snapshot;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn snapshots_are_taken_only_while_subscribers_exist() {
        let tokio_runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .unwrap();
        let _runtime_guard = tokio_runtime.enter();
        let event_publisher = EventPublisher::default();
        let snapshot_count = Cell::new(0);
        let mut event_stream = {
            let mut snapshot_publisher_future = pin!(event_publisher.publish_snapshots(|| async {
                snapshot_count.update(|count| count + 1);
                Some(NodeStateSnapshot::default())
            }));
            let mut count_snapshots = || {
                assert_eq!(snapshot_publisher_future.as_mut().now_or_never(), None);
                snapshot_count.get()
            };
            assert_eq!(count_snapshots(), 0);
            let event_stream = event_publisher.subscribe_to_events();
            assert_eq!(count_snapshots(), 1);
            drop(event_stream);
            // The publisher started waiting before the subscriber was dropped, so it takes one more
            // snapshot.
            event_publisher.request_snapshot();
            assert_eq!(count_snapshots(), 2);
            event_publisher.request_snapshot();
            assert_eq!(count_snapshots(), 2);
            let event_stream = event_publisher.subscribe_to_events();
            assert!(count_snapshots() > 2);
            event_stream
        };
        let mut read_event = || event_stream.next_event().now_or_never().unwrap();
        assert!(matches!(
            read_event(),
            Some(Event::Hello {
                api_version: API_VERSION,
                ..
            })
        ));
        assert_eq!(
            [(); 3].map(|()| read_event()),
            [Some(Event::Synchronized), None, None]
        );
    }
}
