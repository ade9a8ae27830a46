//! Decides which hotspot a node joins and when it hosts one. The planner has no I/O and no clock.
//!
//! A card joins at most one hotspot, its *uplink*, so the associations form trees. A *partition* is
//! a set of members that reach each other through the mesh, and a hotspot is *foreign* if its host
//! is in another partition. Partitions merge when a node makes a foreign hotspot its uplink:
//!
//! - A node with no uplink does so first, because it gives up no link.
//! - Otherwise a node replaces its uplink, after a delay that grows with its partition, so that the
//!   smaller partition moves.
//! - A host whose station has left in this way joins that station's hotspot at once. So the old
//!   tree is reversed hop by hop, and ends up attached to the new one.
//! - A node remembers the size of each partition that it left, and returns only to a larger one.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rand::RngExt;

use crate::crypto::SecureRng;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;

/// The time allowed from choosing an uplink until there is a link to its host.
const UPLINK_SETUP_TIMEOUT: Duration = seconds(25);
/// The time for which an uplink is kept after the link to its host was lost.
const UPLINK_LOSS_TIMEOUT: Duration = seconds(6);
/// The time for which a hotspot is avoided after an attempt to use it failed. It doubles with each
/// consecutive failure.
const HOTSPOT_BACKOFF_RANGE: RangeInclusive<Duration> = seconds(10)..=seconds(320);
/// The time for which a working uplink is kept after a switch away from it failed.
const UPLINK_SWITCH_FAILURE_BACKOFF: RangeInclusive<Duration> = seconds(15)..=seconds(1920);
/// The interval between surveys while the node is alone or a foreign hotspot is in range.
const FREQUENT_HOTSPOT_SURVEY_INTERVAL: RangeInclusive<Duration> = seconds(3)..=seconds(5);
const IDLE_HOTSPOT_SURVEY_INTERVAL: RangeInclusive<Duration> = seconds(12)..=seconds(18);
/// How long a card that cannot scan while hosting keeps a hotspot with no station, before it stops
/// to scan.
const EMPTY_HOTSPOT_DURATION: RangeInclusive<Duration> = seconds(8)..=seconds(24);
/// How long a card that cannot scan while hosting keeps a hotspot whose stations are all
/// non-members. A joiner has this long to enrol.
const HOTSPOT_ENROLMENT_TIMEOUT: Duration = seconds(60);
/// How long a root (a host with no uplink) waits before it joins a foreign host with a higher id,
/// so that two roots do not join each other. It exceeds the time that the other root needs to
/// survey and associate.
const ROOT_HOST_JOIN_DELAY: Duration = seconds(18);
/// How long a hotspot must be foreign before it replaces an uplink: the base delay, which lets a
/// root act first, plus a delay for each member of the local partition, plus jitter.
const UPLINK_SWITCH_BASE_DELAY: Duration = seconds(8);
const UPLINK_SWITCH_DELAY_PER_MEMBER: Duration = seconds(6);
const MAX_MEMBERS_IN_SWITCH_DELAY: usize = 30;
/// The extra delay before an uplink switch if the foreign host's id is higher than that of the
/// uplink's host, so that equal partitions do not swap their stations.
const UPLINK_SWITCH_TIE_BREAK_DELAY: Duration = seconds(12);
/// A host follows a former station with no delay if its partition has at most this many other
/// members. A larger partition waits, as the station may only have lost its signal.
const MAX_MEMBERS_FOR_IMMEDIATE_SWITCH: usize = 10;
const MAX_SMALL_STAR_STATIONS: usize = 3;
const UPLINK_SWITCH_JITTER: RangeInclusive<Duration> = seconds(0)..=seconds(6);
/// How long the size of a partition that the node left is remembered. It doubles with each switch,
/// so that a node between two partitions that cannot merge converges on the larger.
const PARTITION_RECORD_LIFETIME: RangeInclusive<Duration> = seconds(40)..=seconds(640);
/// How long a hotspot that was started for another partition to join is kept with no station.
const MERGE_HOTSPOT_DURATION: Duration = seconds(60);
/// A node extends the mesh with a hotspot unless this many others are near. The limit bounds the
/// airtime that 802.11 beacons take in a crowded room.
const SUFFICIENT_HOTSPOT_COUNT: usize = 3;
const MIN_NEARBY_SIGNAL_DBM: i32 = -65;
/// How long a hotspot is remembered after a scan last found it, because scans miss some.
const HOTSPOT_SCAN_RESULT_LIFETIME: Duration = seconds(40);
/// The maximum number of entries in each table of hotspots.
pub const MAX_TRACKED_HOTSPOTS: usize = 64;

/// The roles that a Wi-Fi card supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WifiCardCapability {
    JoinOnly,
    /// One role at a time. The card cannot scan while it hosts.
    HostOrJoin,
    HostAndJoin,
}

/// A hotspot of this network. Its SSID names `hotspot_host_id`, but nothing authenticates that claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HotspotHostAndBssid {
    pub hotspot_host_id: NodeId,
    pub bssid: [u8; 6],
}

/// The desired roles of the card.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WifiRolePlan {
    pub uplink_hotspot: Option<HotspotHostAndBssid>,
    pub is_hosting: bool,
}

/// The observed state of the card and of the node's links.
#[derive(Clone, Debug, Default)]
pub struct ObservedWifiState {
    /// Whether the association with the planned uplink has failed or ended.
    pub has_uplink_failed: bool,
    /// Whether the card is associated with the uplink, and the node has a link to its host.
    pub has_link_to_uplink_host: bool,
    /// The number of stations on the local hotspot, including those that are not members.
    pub station_count: usize,
    pub neighbour_ids: BTreeSet<NodeId>,
}

/// The result of a scan and a presence query.
#[derive(Clone, Debug, Default)]
pub struct HotspotSurvey {
    /// The other members' hotspots in range, with their signal strength in dBm.
    pub hotspots_in_range: Vec<(HotspotHostAndBssid, i32)>,
    /// The other members of the local partition.
    pub local_partition_members: BTreeSet<NodeId>,
}

#[derive(Clone, Copy)]
struct FailureBackoff {
    retry_at: Instant,
    backoff_duration: Duration,
}

impl FailureBackoff {
    /// Returns a record with twice the backoff of `previous_backoff_state`, clamped to
    /// `backoff_range`.
    fn new(
        now: Instant,
        previous_backoff_state: Option<Self>,
        backoff_range: RangeInclusive<Duration>,
    ) -> Self {
        let backoff_duration = previous_backoff_state
            .map_or_default(|failure_record| failure_record.backoff_duration * 2);
        let backoff_duration = backoff_duration.clamp(*backoff_range.start(), *backoff_range.end());
        Self {
            retry_at: now + backoff_duration,
            backoff_duration,
        }
    }
}

#[derive(Clone, Copy)]
struct ObservedHotspotRecord {
    seen_at: Instant,
    signal_dbm: i32,
    /// The time since which the host has been unreachable, or `None` if it is reachable.
    unreachable_since: Option<Instant>,
    /// Whether the host was a station of the local hotspot when it was last reachable.
    host_was_local_station: bool,
    /// The time before which the hotspot is not treated as foreign. A station that starts to host
    /// must associate again, and is unreachable meanwhile.
    grace_deadline: Instant,
}

#[derive(Clone, Copy)]
struct WifiPartitionRecord {
    member_count: usize,
    expires_at: Instant,
}

pub struct WifiPlanner {
    local_id: NodeId,
    card_capability: WifiCardCapability,
    rng: SecureRng,
    role_plan: WifiRolePlan,
    link_state: ObservedWifiState,
    /// The time at which the uplink is abandoned, unless there is a link to its host.
    uplink_deadline: Instant,
    has_uplink_worked: bool,
    /// Whether a failed association is retried before the hotspot's backoff starts. It is true from
    /// the choice of an uplink until its first failure or its first link.
    can_retry_association: bool,
    /// The working uplink that the latest switch replaced, until the switch has succeeded or failed.
    fallback_uplink: Option<HotspotHostAndBssid>,
    /// Delays every switch after one has failed, because an impostor can change its BSSID and SSID.
    uplink_switch_backoff: Option<FailureBackoff>,
    next_survey_at: Instant,
    /// The time until which the local hotspot is kept, whether or not it has stations.
    keep_hotspot_until: Instant,
    /// The last time at which the local hotspot was started, or had a station and a neighbour.
    hotspot_used_at: Instant,
    uplink_switch_jitter: Duration,
    /// The time of the latest switch, and the lifetime of the records that it made.
    latest_uplink_switch: Option<(Instant, Duration)>,
    recent_hotspots: BTreeMap<HotspotHostAndBssid, ObservedHotspotRecord>,
    /// The last time at which each current or recent neighbour had a link.
    recent_neighbours: BTreeMap<NodeId, Instant>,
    hotspot_failures: BTreeMap<HotspotHostAndBssid, FailureBackoff>,
    /// The partitions that this node left, keyed by each of their hosts that was in range.
    former_partitions: BTreeMap<NodeId, WifiPartitionRecord>,
}

impl WifiPlanner {
    pub fn new(local_id: NodeId, card_capability: WifiCardCapability, mut rng: SecureRng) -> Self {
        Self {
            local_id,
            card_capability,
            uplink_switch_jitter: rng.random_range(UPLINK_SWITCH_JITTER),
            rng,
            latest_uplink_switch: None,
            role_plan: WifiRolePlan::default(),
            link_state: ObservedWifiState::default(),
            uplink_deadline: Instant::NEVER,
            has_uplink_worked: false,
            can_retry_association: false,
            fallback_uplink: None,
            uplink_switch_backoff: None,
            next_survey_at: Instant::ZERO,
            keep_hotspot_until: Instant::ZERO,
            hotspot_used_at: Instant::ZERO,
            recent_hotspots: BTreeMap::new(),
            recent_neighbours: BTreeMap::new(),
            hotspot_failures: BTreeMap::new(),
            former_partitions: BTreeMap::new(),
        }
    }

    /// Returns a new planner for `card_capability` that keeps the chosen uplink. A new survey could
    /// miss that hotspot, whose host leaves the channel while it scans.
    pub fn change_capability(self, now: Instant, card_capability: WifiCardCapability) -> Self {
        let mut wifi_planner = Self::new(self.local_id, card_capability, self.rng);
        if let Some(uplink_hotspot) = self.role_plan.uplink_hotspot {
            wifi_planner.set_uplink_hotspot(now, uplink_hotspot);
        }
        wifi_planner
    }

    pub fn role_plan(&self) -> WifiRolePlan {
        self.role_plan
    }

    /// Returns whether the caller must apply the plan, run a survey and then call
    /// [`Self::handle_hotspot_survey`].
    pub fn is_survey_due(&self, now: Instant) -> bool {
        self.next_survey_at <= now && !self.is_hosting_exclusively()
    }

    fn is_hosting_exclusively(&self) -> bool {
        self.role_plan.is_hosting && self.card_capability == WifiCardCapability::HostOrJoin
    }

    /// Updates the plan from the current `wifi_link_state`. The session calls this about once a
    /// second.
    pub fn handle_link_state(&mut self, now: Instant, wifi_link_state: ObservedWifiState) {
        if !self
            .link_state
            .neighbour_ids
            .is_subset(&wifi_link_state.neighbour_ids)
        {
            self.next_survey_at = now;
        }
        self.recent_neighbours
            .retain(|_, last_linked_at| now < *last_linked_at + ROOT_HOST_JOIN_DELAY);
        self.recent_neighbours.extend(
            wifi_link_state
                .neighbour_ids
                .iter()
                .map(|neighbour_id| (*neighbour_id, now)),
        );
        self.link_state = wifi_link_state.clone();
        if let Some(uplink_hotspot) = self.role_plan.uplink_hotspot {
            if wifi_link_state.has_link_to_uplink_host {
                self.uplink_deadline = now + UPLINK_LOSS_TIMEOUT;
                self.has_uplink_worked = true;
                self.can_retry_association = false;
                self.hotspot_failures.remove(&uplink_hotspot);
                if self.fallback_uplink.take().is_some() {
                    self.uplink_switch_backoff = None;
                }
            } else if wifi_link_state.has_uplink_failed
                && self.can_retry_association
                && now < self.uplink_deadline
            {
                // NetworkManager ends a connection after one failed handshake. `role_plan` keeps
                // the uplink, so applying it associates again, within the same `uplink_deadline`.
                self.can_retry_association = false;
            } else if wifi_link_state.has_uplink_failed || self.uplink_deadline <= now {
                if !self.has_uplink_worked {
                    self.record_hotspot_failure(now, uplink_hotspot);
                }
                self.role_plan.uplink_hotspot = None;
                self.next_survey_at = now;
            }
        }
        if wifi_link_state.station_count > 0 && !wifi_link_state.neighbour_ids.is_empty() {
            self.hotspot_used_at = now;
            if self.is_hosting_exclusively() {
                self.keep_hotspot_until = now + *EMPTY_HOTSPOT_DURATION.start();
            }
        }
        let is_awaiting_station_enrolment = wifi_link_state.station_count > 0
            && now < self.hotspot_used_at + HOTSPOT_ENROLMENT_TIMEOUT;
        if self.is_hosting_exclusively()
            && self.keep_hotspot_until <= now
            && !is_awaiting_station_enrolment
        {
            self.role_plan.is_hosting = false;
            self.next_survey_at = now;
        }
    }

    fn record_hotspot_failure(&mut self, now: Instant, hotspot_identity: HotspotHostAndBssid) {
        let failure_record = FailureBackoff::new(
            now,
            self.hotspot_failures.get(&hotspot_identity).copied(),
            HOTSPOT_BACKOFF_RANGE,
        );
        self.hotspot_failures
            .insert(hotspot_identity, failure_record);
        evict_earliest_if_over_capacity(&mut self.hotspot_failures, |failure_record| {
            failure_record.retry_at
        });
    }

    pub fn handle_hotspot_survey(&mut self, now: Instant, mut hotspot_survey: HotspotSurvey) {
        // A hotspot that has failed ranks last, so that a nearby impostor cannot starve the rest.
        hotspot_survey
            .hotspots_in_range
            .sort_by_key(|(hotspot, signal_dbm)| {
                let backoff_duration = self
                    .hotspot_failures
                    .get(hotspot)
                    .map(|failure_record| failure_record.backoff_duration);
                (backoff_duration, -signal_dbm)
            });
        hotspot_survey
            .hotspots_in_range
            .truncate(MAX_TRACKED_HOTSPOTS);
        self.former_partitions
            .retain(|_, former_wifi_partition| now < former_wifi_partition.expires_at);
        self.record_hotspots(now, &hotspot_survey);
        hotspot_survey.hotspots_in_range.retain(|(hotspot, _)| {
            hotspot.hotspot_host_id != self.local_id
                && self
                    .hotspot_failures
                    .get(hotspot)
                    .is_none_or(|failure_record| failure_record.retry_at <= now)
        });

        match self.role_plan.uplink_hotspot {
            None => self.choose_uplink(now, &hotspot_survey),
            Some(uplink_hotspot) if self.link_state.has_link_to_uplink_host => {
                self.switch_uplink_if_due(now, uplink_hotspot, &hotspot_survey)
            }
            Some(_) => {}
        }
        self.update_hosting(now, &hotspot_survey);

        let needs_frequent_hotspot_surveys = hotspot_survey.local_partition_members.is_empty()
            || self
                .iter_other_partition_hotspots(now, &hotspot_survey)
                .any(|(hotspot, _)| self.may_have_larger_partition(hotspot, &hotspot_survey));
        let survey_interval_range = if needs_frequent_hotspot_surveys {
            FREQUENT_HOTSPOT_SURVEY_INTERVAL
        } else {
            IDLE_HOTSPOT_SURVEY_INTERVAL
        };
        self.next_survey_at = now + self.rng.random_range(survey_interval_range);
    }

    fn record_hotspots(&mut self, now: Instant, hotspot_survey: &HotspotSurvey) {
        self.recent_hotspots.retain(|_, hotspot_record| {
            now < hotspot_record.seen_at + HOTSPOT_SCAN_RESULT_LIFETIME
        });
        for &(hotspot, signal_dbm) in &hotspot_survey.hotspots_in_range {
            let is_recent_neighbour = self
                .recent_neighbours
                .contains_key(&hotspot.hotspot_host_id);
            let hotspot_record =
                self.recent_hotspots
                    .entry(hotspot)
                    .or_insert(ObservedHotspotRecord {
                        seen_at: now,
                        signal_dbm,
                        unreachable_since: None,
                        host_was_local_station: false,
                        grace_deadline: now + ROOT_HOST_JOIN_DELAY * u32::from(is_recent_neighbour),
                    });
            hotspot_record.seen_at = now;
            hotspot_record.signal_dbm = signal_dbm;
            if hotspot_survey
                .local_partition_members
                .contains(&hotspot.hotspot_host_id)
            {
                hotspot_record.unreachable_since = None;
                hotspot_record.host_was_local_station = self.role_plan.is_hosting
                    && self.role_plan.uplink_hotspot != Some(hotspot)
                    && self
                        .link_state
                        .neighbour_ids
                        .contains(&hotspot.hotspot_host_id);
            } else if hotspot_record.grace_deadline <= now {
                hotspot_record.unreachable_since.get_or_insert(now);
            }
            evict_earliest_if_over_capacity(&mut self.recent_hotspots, |hotspot_record| {
                hotspot_record.seen_at
            });
        }
    }

    /// Iterates over the foreign hotspots, best first, each with the duration for which it has been
    /// foreign.
    fn iter_other_partition_hotspots(
        &self,
        now: Instant,
        hotspot_survey: &HotspotSurvey,
    ) -> impl Iterator<Item = (HotspotHostAndBssid, Duration)> {
        hotspot_survey
            .hotspots_in_range
            .iter()
            .filter_map(move |(hotspot, _)| {
                Some((
                    *hotspot,
                    now.duration_since(self.recent_hotspots.get(hotspot)?.unreachable_since?),
                ))
            })
    }

    /// Returns whether the partition of `hotspot_identity` may be larger than the local one.
    fn may_have_larger_partition(
        &self,
        hotspot_identity: HotspotHostAndBssid,
        hotspot_survey: &HotspotSurvey,
    ) -> bool {
        self.former_partitions
            .get(&hotspot_identity.hotspot_host_id)
            .is_none_or(|former_wifi_partition| {
                former_wifi_partition.member_count > hotspot_survey.local_partition_members.len()
            })
    }

    fn is_hosted_by_former_station(&self, hotspot_identity: HotspotHostAndBssid) -> bool {
        self.recent_hotspots
            .get(&hotspot_identity)
            .is_some_and(|hotspot_record| hotspot_record.host_was_local_station)
    }

    fn choose_uplink(&mut self, now: Instant, hotspot_survey: &HotspotSurvey) {
        if let Some(fallback_uplink) = self.fallback_uplink.take() {
            self.uplink_switch_backoff = Some(FailureBackoff::new(
                now,
                self.uplink_switch_backoff,
                UPLINK_SWITCH_FAILURE_BACKOFF,
            ));
            return self.set_uplink_hotspot(now, fallback_uplink);
        }
        let other_partition_hotspot = self
            .iter_other_partition_hotspots(now, hotspot_survey)
            .find(|(hotspot, foreign_duration)| {
                !self.role_plan.is_hosting
                    || self.is_hosted_by_former_station(*hotspot)
                    || hotspot.hotspot_host_id < self.local_id
                    || *foreign_duration >= ROOT_HOST_JOIN_DELAY
            });
        // A hotspot with stations does not join its own partition, which could form a cycle.
        let best_joinable_hotspot =
            (hotspot_survey.hotspots_in_range.first()).filter(|(hotspot, _)| {
                !self.role_plan.is_hosting
                    || (self.link_state.station_count == 0
                        && hotspot_survey
                            .local_partition_members
                            .contains(&hotspot.hotspot_host_id))
            });
        let chosen_hotspot = other_partition_hotspot.map(|(hotspot, _)| hotspot);
        if let Some(hotspot) = chosen_hotspot.or(best_joinable_hotspot.map(|(hotspot, _)| *hotspot))
        {
            self.set_uplink_hotspot(now, hotspot);
        }
    }

    fn switch_uplink_if_due(
        &mut self,
        now: Instant,
        current_uplink: HotspotHostAndBssid,
        hotspot_survey: &HotspotSurvey,
    ) {
        if self
            .uplink_switch_backoff
            .is_some_and(|failure_record| now < failure_record.retry_at)
        {
            return;
        }
        let member_count = hotspot_survey.local_partition_members.len();
        let get_partition_size_delay = |partition_size: usize| {
            UPLINK_SWITCH_DELAY_PER_MEMBER * partition_size.min(MAX_MEMBERS_IN_SWITCH_DELAY) as u32
        };
        let get_uplink_switch_delay = |hotspot_identity: HotspotHostAndBssid| {
            if self.is_hosted_by_former_station(hotspot_identity) {
                return get_partition_size_delay(
                    member_count.saturating_sub(MAX_MEMBERS_FOR_IMMEDIATE_SWITCH),
                );
            }
            let tie_break_delay = UPLINK_SWITCH_TIE_BREAK_DELAY
                * u32::from(hotspot_identity.hotspot_host_id > current_uplink.hotspot_host_id);
            UPLINK_SWITCH_BASE_DELAY
                + get_partition_size_delay(member_count)
                + tie_break_delay
                + self.uplink_switch_jitter
        };
        // Among single-role cards, recorded sizes go stale as the other stations move. Preferring
        // the lower host id gives all stations one direction.
        let is_small_hotspot_star = self.card_capability == WifiCardCapability::HostOrJoin
            && member_count <= MAX_SMALL_STAR_STATIONS;
        let target_hotspot = (self.iter_other_partition_hotspots(now, hotspot_survey)).find(
            |(hotspot, foreign_duration)| {
                let is_preferred = is_small_hotspot_star
                    && hotspot.hotspot_host_id < current_uplink.hotspot_host_id;
                *foreign_duration >= get_uplink_switch_delay(*hotspot)
                    && (is_preferred || self.may_have_larger_partition(*hotspot, hotspot_survey))
            },
        );
        let Some((target_hotspot, _)) = target_hotspot else {
            return;
        };
        let (min_lifetime, max_lifetime) = PARTITION_RECORD_LIFETIME.into_inner();
        let partition_record_lifetime = (self.latest_uplink_switch)
            .filter(|(switched_at, record_lifetime)| now < *switched_at + *record_lifetime * 3)
            .map_or(min_lifetime, |(_, record_lifetime)| {
                (record_lifetime * 2).min(max_lifetime)
            });
        self.latest_uplink_switch = Some((now, partition_record_lifetime));
        let former_wifi_partition = WifiPartitionRecord {
            member_count,
            expires_at: now + partition_record_lifetime,
        };
        for (hotspot, _) in &hotspot_survey.hotspots_in_range {
            if hotspot_survey
                .local_partition_members
                .contains(&hotspot.hotspot_host_id)
            {
                self.former_partitions
                    .insert(hotspot.hotspot_host_id, former_wifi_partition);
                evict_earliest_if_over_capacity(
                    &mut self.former_partitions,
                    |former_wifi_partition| former_wifi_partition.expires_at,
                );
            }
        }
        // A node that keeps switching may be between two hosts that cannot join each other, and
        // that could both join it.
        let is_between_unlinked_hotspots =
            member_count == 1 && partition_record_lifetime > min_lifetime;
        if self.card_capability == WifiCardCapability::HostOrJoin
            && is_between_unlinked_hotspots
            && self.rng.random()
        {
            self.role_plan.uplink_hotspot = None;
        } else {
            self.fallback_uplink = Some(current_uplink);
            self.set_uplink_hotspot(now, target_hotspot);
        }
        if self.card_capability == WifiCardCapability::HostAndJoin
            || self.role_plan.uplink_hotspot.is_none()
        {
            self.keep_hotspot_until = now + MERGE_HOTSPOT_DURATION;
        }
    }

    fn set_uplink_hotspot(&mut self, now: Instant, hotspot_identity: HotspotHostAndBssid) {
        self.role_plan.uplink_hotspot = Some(hotspot_identity);
        self.uplink_deadline = now + UPLINK_SETUP_TIMEOUT;
        self.has_uplink_worked = false;
        self.can_retry_association = true;
        self.link_state.has_link_to_uplink_host = false;
        self.uplink_switch_jitter = self.rng.random_range(UPLINK_SWITCH_JITTER);
        for hotspot_record in self.recent_hotspots.values_mut() {
            hotspot_record.unreachable_since = None;
        }
    }

    fn update_hosting(&mut self, now: Instant, hotspot_survey: &HotspotSurvey) {
        let is_hosting = match self.card_capability {
            WifiCardCapability::JoinOnly => false,
            WifiCardCapability::HostOrJoin => self.role_plan.uplink_hotspot.is_none(),
            WifiCardCapability::HostAndJoin => self.should_host_hotspot(now, hotspot_survey),
        };
        if is_hosting && !self.role_plan.is_hosting {
            self.hotspot_used_at = now;
            let remaining_hosting_duration = self.rng.random_range(EMPTY_HOTSPOT_DURATION);
            self.keep_hotspot_until = self
                .keep_hotspot_until
                .max(now + remaining_hosting_duration);
        }
        // Starting or stopping the hotspot moves the uplink to another interface of the card.
        if is_hosting != self.role_plan.is_hosting
            && let Some(uplink_hotspot) = self.role_plan.uplink_hotspot
        {
            self.set_uplink_hotspot(now, uplink_hotspot);
        }
        self.role_plan.is_hosting = is_hosting;
    }

    /// Returns whether a card that can host a hotspot concurrently with its uplink should host one.
    fn should_host_hotspot(&mut self, now: Instant, hotspot_survey: &HotspotSurvey) -> bool {
        if self.role_plan.uplink_hotspot.is_none() {
            return true;
        }
        let is_needed_for_merge = self
            .iter_other_partition_hotspots(now, hotspot_survey)
            .any(|(_, foreign_duration)| foreign_duration >= ROOT_HOST_JOIN_DELAY);
        if is_needed_for_merge && self.link_state.has_link_to_uplink_host {
            self.keep_hotspot_until = now + MERGE_HOTSPOT_DURATION;
        }
        let nearby_hotspot_host_ids = (self.recent_hotspots.iter())
            .filter(|(_, hotspot_record)| hotspot_record.signal_dbm >= MIN_NEARBY_SIGNAL_DBM)
            .map(|(hotspot, _)| hotspot.hotspot_host_id);
        // A host yields only to hosts with lower ids, so that redundant hosts do not all stop. It
        // needs one more of them, because each change interrupts its uplink.
        let has_enough_nearby_hotspots = if self.role_plan.is_hosting {
            nearby_hotspot_host_ids
                .filter(|hotspot_host_id| *hotspot_host_id < self.local_id)
                .count()
                > SUFFICIENT_HOTSPOT_COUNT
        } else {
            nearby_hotspot_host_ids.count() >= SUFFICIENT_HOTSPOT_COUNT
        };
        !has_enough_nearby_hotspots
            || now < self.keep_hotspot_until
            || (self.role_plan.is_hosting && self.link_state.station_count > 0)
    }
}

/// Removes the entry with the earliest deadline if `table` exceeds `MAX_TRACKED_HOTSPOTS`.
fn evict_earliest_if_over_capacity<K: Copy + Ord, V>(
    bounded_map: &mut BTreeMap<K, V>,
    get_deadline: impl Fn(&V) -> Instant,
) {
    if bounded_map.len() > MAX_TRACKED_HOTSPOTS
        && let Some((&key, _)) = bounded_map
            .iter()
            .min_by_key(|(_, value)| get_deadline(value))
    {
        bounded_map.remove(&key);
    }
}
