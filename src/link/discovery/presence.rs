//! Tracks whether one peer is present on the LAN, according to the peer's beacons and Hellos.

use crate::link::session::mesh_keys::MeshKeyId;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, millis, seconds};
use crate::wire::NodeId;
use crate::wire::hello::HelloStatus;
use crate::wire::link_setup::Beacon;

/// A member is out of range after this many of its announced intervals pass without a beacon.
const MAX_MISSED_BEACONS: u32 = 3;
const BEACON_GRACE_PERIOD: Duration = millis(500);
/// The rate limit on work triggered by one peer's beacons. The limit is needed because anyone with
/// the mesh key can forge beacons.
const BEACON_REACTION_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 3,
};

#[derive(Default)]
pub struct PeerLanPresence {
    last_beacon: Option<ReceivedBeacon>,
    /// The peer's neighbours with the lowest node ids, as listed in its last beacon or Hello.
    /// `roster_digest` comes from the same message.
    lowest_neighbour_ids: Vec<NodeId>,
    roster_digest: u64,
    /// The id of the mesh key that encrypted the peer's latest beacon.
    mesh_key_id: Option<MeshKeyId>,
    beacon_reaction_rate_limiter: TokenBucket,
}

/// The most recent beacon received from the peer.
struct ReceivedBeacon {
    received_at: Instant,
    /// If no further beacon arrives by this time, the peer may have left, and `is_overdue` is set.
    expires_at: Instant,
    is_overdue: bool,
    process_epoch: u64,
    beacon_counter: u64,
}

impl PeerLanPresence {
    /// Returns the counter of the most recent beacon, if that beacon belongs to `process_epoch`.
    pub fn get_beacon_counter(&self, process_epoch: u64) -> Option<u64> {
        self.last_beacon
            .as_ref()
            .filter(|beacon| beacon.process_epoch == process_epoch)
            .map(|beacon| beacon.beacon_counter)
    }

    pub fn record_beacon(&mut self, now: Instant, beacon: Beacon, mesh_key_id: MeshKeyId) {
        self.mesh_key_id = Some(mesh_key_id);
        let expires_at = now
            + seconds(beacon.interval_seconds.max(1).into()) * MAX_MISSED_BEACONS
            + BEACON_GRACE_PERIOD;
        self.last_beacon = Some(ReceivedBeacon {
            received_at: now,
            expires_at,
            is_overdue: false,
            process_epoch: beacon.sender_process_epoch,
            beacon_counter: beacon.beacon_counter,
        });
        self.lowest_neighbour_ids = beacon.anchor_node_ids;
        self.roster_digest = beacon.roster_digest;
    }

    /// Records the roster digest and the lowest neighbour ids from `hello_status`. Returns whether
    /// the neighbour ids changed.
    pub fn record_hello_status(&mut self, hello_status: &HelloStatus) -> bool {
        self.roster_digest = hello_status.roster_digest;
        let have_neighbour_ids_changed = self.lowest_neighbour_ids != hello_status.anchor_node_ids;
        self.lowest_neighbour_ids
            .clone_from(&hello_status.anchor_node_ids);
        have_neighbour_ids_changed
    }

    pub fn uses_mesh_key(&self, mesh_key_id: MeshKeyId) -> bool {
        self.mesh_key_id == Some(mesh_key_id)
    }

    pub fn clear_mesh_key_id(&mut self) {
        self.mesh_key_id = None;
    }

    pub fn check_reaction_rate_limit(&mut self, now: Instant) -> bool {
        self.beacon_reaction_rate_limiter
            .try_take_token(now, BEACON_REACTION_RATE_LIMIT)
    }

    pub fn last_beacon_at(&self) -> Option<Instant> {
        self.last_beacon.as_ref().map(|beacon| beacon.received_at)
    }

    /// Whether a beacon has been received from the peer since the last call of `clear_last_beacon`.
    pub fn is_on_lan(&self) -> bool {
        self.last_beacon.is_some()
    }

    pub fn is_in_beacon_range(&self, now: Instant) -> bool {
        self.last_beacon
            .as_ref()
            .is_some_and(|beacon| now < beacon.expires_at)
    }

    pub fn is_beacon_overdue(&self) -> bool {
        self.last_beacon
            .as_ref()
            .is_some_and(|beacon| beacon.is_overdue)
    }

    pub fn beacon_overdue_at(&self) -> Instant {
        self.last_beacon
            .as_ref()
            .filter(|beacon| !beacon.is_overdue)
            .map_or(Instant::NEVER, |beacon| beacon.expires_at)
    }

    /// Returns `true` once, when the peer's next beacon becomes overdue.
    pub fn poll_beacon_overdue(&mut self, now: Instant) -> bool {
        let expired_beacon = self
            .last_beacon
            .as_mut()
            .filter(|beacon| !beacon.is_overdue && beacon.expires_at <= now);
        expired_beacon
            .map(|beacon| beacon.is_overdue = true)
            .is_some()
    }

    pub fn clear_last_beacon(&mut self) {
        self.last_beacon = None;
    }

    pub fn lowest_neighbour_ids(&self) -> &[NodeId] {
        &self.lowest_neighbour_ids
    }

    pub fn roster_digest(&self) -> u64 {
        self.roster_digest
    }
}
