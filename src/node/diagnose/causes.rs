//! The diagnosis: pure functions from measurements to the reasons for which a member is slow or
//! unreachable.

use super::hop_series::HopSeries;
use crate::api::diagnosis::Cause;
use crate::api::report::STALE_AGE_SECONDS;
use crate::time::{Duration, millis, seconds};
use crate::wire::diagnostic::NatMapping;

/// A link is lossy if its loss rate exceeds this value by `LOSS_CONFIDENCE_SIGMAS` standard errors.
const MAX_HEALTHY_LOSS_RATE: f64 = 0.015;
const LOSS_CONFIDENCE_SIGMAS: f64 = 2.6;
/// The threshold for a link that cannot be probed on demand, whose sample count is unknown.
const MAX_HEALTHY_UNPROBED_LOSS_RATE: f64 = 0.15;
/// A link is full at this utilisation, or at the lower one if packets also wait in its queues.
const FULL_UTILISATION: f64 = 0.85;
const MIN_QUEUED_UTILISATION: f64 = 0.4;
/// A link of unknown capacity is not full below this load.
const MIN_FULL_LOAD_BPS: u64 = 1_000_000;
/// The delays in the send queue, and in all queues, at which a loaded link counts as queueing.
const MIN_SEND_QUEUE_DELAY: Duration = millis(2);
const MIN_QUEUEING_DELAY: Duration = millis(20);
const MAX_HEALTHY_RTT: Duration = millis(150);
/// A rise in RTT is a cause if it exceeds both this value and the lowest RTT.
const MAX_HEALTHY_RTT_RISE: Duration = millis(40);
const MIN_HEALTHY_CAPACITY_BPS: u64 = 5_000_000;
/// How much earlier than a member's last traffic its neighbour may have last received a frame. It
/// covers the rounding of reported ages.
const LAST_SEEN_TOLERANCE: Duration = seconds(5);
/// A relay is not suspected for a member that had been silent for longer before the relay failed.
const MAX_SILENCE_BEFORE_RELAY_FAILURE: Duration = seconds(3600);
/// A hop limits a transfer if its capacity is at most this multiple of the transfer's rate.
const MAX_LIMITING_CAPACITY_RATIO: f64 = 1.6;

/// A link that an online member has lost.
#[derive(Clone, Debug)]
pub struct LostLink {
    pub online_member: String,
    pub offline_member: String,
    pub age: Duration,
}

/// Everything that an examination has measured about the way to one member.
#[derive(Clone, Debug)]
pub struct MemberMeasurements {
    pub local_name: String,
    pub member_name: String,
    pub has_local_links: bool,
    pub is_online: bool,
    /// Whether a probe or a response has travelled along the route.
    pub has_working_route: bool,
    pub last_seen_age: Option<Duration>,
    pub missing_features: Vec<String>,
    /// The newest lost link of each offline member.
    pub lost_links: Vec<LostLink>,
    pub policy_cause: Option<Cause>,
    /// The hops to the member, and then the hops back.
    pub hops: Vec<HopSeries>,
    pub has_direct_link: bool,
    pub local_nat_mapping: NatMapping,
    pub member_nat_mapping: NatMapping,
}

/// Returns the causes that `measurements` show, most severe first.
pub fn find_causes(measurements: &MemberMeasurements) -> Vec<Cause> {
    let mut causes = Vec::from_iter(find_reachability_cause(measurements));
    causes.extend(measurements.policy_cause.clone());
    let hops = &measurements.hops;
    for (hop_index, hop) in hops.iter().enumerate() {
        let reverse_index = hops
            .iter()
            .position(|other| other.ends.from == hop.ends.to && other.ends.to == hop.ends.from);
        match reverse_index {
            Some(reverse_index) if reverse_index < hop_index => {}
            Some(reverse_index) => causes.extend(find_link_causes(&[hop, &hops[reverse_index]])),
            None => causes.extend(find_link_causes(&[hop])),
        }
    }
    causes.extend(find_nat_cause(measurements));
    causes.sort_by_key(|cause| !cause.is_fault());
    causes
}

fn find_reachability_cause(measurements: &MemberMeasurements) -> Option<Cause> {
    if measurements.has_working_route {
        return None;
    }
    if !measurements.missing_features.is_empty() {
        return Some(Cause::MemberOutdated {
            missing_features: measurements.missing_features.clone(),
        });
    }
    if measurements.is_online {
        return Some(Cause::NoRoute);
    }
    let last_seen_age = measurements.last_seen_age;
    let (own_links, other_links): (Vec<_>, Vec<_>) = (measurements.lost_links.iter())
        .partition(|lost_link| lost_link.offline_member == measurements.member_name);
    // A link that ended before the member was last seen is not the one through which it was reached.
    let last_link = own_links.into_iter().find(|lost_link| {
        last_seen_age.is_none_or(|seen_age| lost_link.age <= seen_age + LAST_SEEN_TOLERANCE)
    });
    let has_failed_since_last_seen = |lost_link: &&LostLink| {
        last_seen_age.is_some_and(|seen_age| {
            lost_link.age <= seen_age + LAST_SEEN_TOLERANCE
                && seen_age <= lost_link.age + MAX_SILENCE_BEFORE_RELAY_FAILURE
        })
    };
    // If this node has lost several neighbours and has none left, the fault is probably its own.
    let has_lost_several_links = measurements.lost_links.len() > 1;
    let failed_relay = (other_links.into_iter().filter(has_failed_since_last_seen))
        .max_by_key(|lost_link| lost_link.age);
    Some(match (last_link, failed_relay) {
        (None, None) if !measurements.has_local_links => Cause::NoLinks,
        _ if !measurements.has_local_links && has_lost_several_links => Cause::NoLinks,
        (None, Some(lost_link)) => Cause::RelayOffline {
            relay: lost_link.offline_member.clone(),
        },
        _ => Cause::MemberOffline {
            last_seen_seconds: last_seen_age.map(|seen_age| seen_age.as_secs()),
            last_neighbour: last_link.map(|lost_link| lost_link.online_member.clone()),
        },
    })
}

/// Returns the load of `hop` if it fills the link.
fn find_full_load_bps(hop: &HopSeries, is_lossy: bool) -> Option<u64> {
    let load_bps = hop.compute_load_bps()?;
    let is_queueing = hop.compute_send_queue_delay() >= MIN_SEND_QUEUE_DELAY
        || hop.compute_queueing_delay() >= MIN_QUEUEING_DELAY;
    let is_full = match hop.capacity_bps() {
        Some(capacity_bps) => {
            let utilisation = load_bps as f64 / capacity_bps as f64;
            utilisation >= FULL_UTILISATION || is_queueing && utilisation >= MIN_QUEUED_UTILISATION
        }
        None => is_queueing && !is_lossy && load_bps >= MIN_FULL_LOAD_BPS,
    };
    is_full.then_some(load_bps)
}

fn is_age_current(age_seconds: u16) -> bool {
    u64::from(age_seconds) < STALE_AGE_SECONDS
}

/// Returns whether the probes from which the loss of `hop` is computed are current.
fn has_current_loss(hop: &HopSeries) -> bool {
    let quality = hop.latest_sample.quality;
    // Without a loss measurement, the estimate comes from the RTT probes. Trains that are lost at a
    // full queue update only the capacity's age.
    is_age_current(quality.loss_age_seconds.unwrap_or(quality.rtt_age_seconds))
        || quality.capacity_age_seconds.is_some_and(is_age_current)
}

/// Returns the current loss rate of `hops` together, if it is significantly above `MAX_HEALTHY_LOSS_RATE`.
fn find_significant_loss(hops: &[&HopSeries]) -> Option<f64> {
    let link_samples = hops
        .iter()
        .filter(|hop| has_current_loss(hop))
        .map(|hop| hop.latest_sample);
    let probe_count: f64 = (link_samples
        .clone()
        .map(|sample| f64::from(sample.probe_count)))
    .sum();
    if probe_count == 0.0 {
        let loss_rates = link_samples.map(|sample| sample.quality.loss_rate());
        return Some(loss_rates.fold(0.0, f64::max))
            .filter(|loss_rate| *loss_rate > MAX_HEALTHY_UNPROBED_LOSS_RATE);
    }
    let lost_count: f64 = (link_samples.map(|sample| f64::from(sample.lost_probe_count))).sum();
    let healthy_lost_count = MAX_HEALTHY_LOSS_RATE * probe_count;
    (lost_count > healthy_lost_count + LOSS_CONFIDENCE_SIGMAS * healthy_lost_count.sqrt() + 0.5)
        .then(|| (lost_count / probe_count).min(1.0))
}

/// Returns the causes on one link, given one or both of its `directions`.
fn find_link_causes(directions: &[&HopSeries]) -> Vec<Cause> {
    let first_hop = directions[0];
    // Loss of large frames may affect only one direction.
    let lossy_hop =
        (find_significant_loss(directions).map(|loss| (first_hop, loss))).or_else(|| {
            (directions.iter()).find_map(|hop| Some((*hop, find_significant_loss(&[hop])?)))
        });
    let mut causes: Vec<Cause> = (directions.iter())
        .filter_map(|hop| {
            Some(Cause::FullLink {
                load: find_full_load_bps(hop, lossy_hop.is_some())?,
                hop: hop.ends.clone(),
                capacity: hop.capacity_bps(),
            })
        })
        .collect();
    // A full link's queue explains its loss and its delay.
    if causes.is_empty() {
        causes.extend(lossy_hop.map(|(hop, loss)| Cause::Loss {
            hop: hop.ends.clone(),
            loss,
        }));
        let capacities = directions
            .iter()
            .filter_map(|hop| Some((hop, hop.capacity_bps()?)));
        let slow_hop = capacities
            .filter(|(hop, _)| {
                hop.latest_sample
                    .quality
                    .capacity_age_seconds
                    .is_none_or(is_age_current)
            })
            .min_by_key(|(_, capacity_bps)| *capacity_bps)
            .filter(|(_, capacity_bps)| *capacity_bps < MIN_HEALTHY_CAPACITY_BPS);
        causes.extend(slow_hop.map(|(hop, capacity)| Cause::SlowLink {
            hop: hop.ends.clone(),
            capacity,
        }));
        let rtts = directions.iter().map(|hop| hop.compute_median_rtt());
        let (rtt, min_rtt) = (rtts.min().unwrap_or_default(), first_hop.min_rtt());
        if rtt > MAX_HEALTHY_RTT || rtt > min_rtt + min_rtt.max(MAX_HEALTHY_RTT_RISE) {
            causes.push(Cause::HighLatency {
                hop: first_hop.ends.clone(),
                rtt_ms: rtt.as_secs_f64() * 1e3,
                min_rtt_ms: min_rtt.as_secs_f64() * 1e3,
            });
        }
    }
    if first_hop.latest_sample.is_stream {
        causes.push(Cause::UdpBlocked {
            hop: first_hop.ends.clone(),
        });
    }
    causes
}

/// Returns a cause if traffic is relayed between two NATs, of which at least one changes ports.
pub fn find_nat_cause(measurements: &MemberMeasurements) -> Option<Cause> {
    let relay_name = &measurements.hops.first()?.ends.to;
    let nat_mappings = [
        (&measurements.local_name, measurements.local_nat_mapping),
        (&measurements.member_name, measurements.member_nat_mapping),
    ];
    let hardest_mapping = nat_mappings[0].1.max(nat_mappings[1].1);
    let are_both_behind_nat = nat_mappings[0].1.min(nat_mappings[1].1) >= NatMapping::Stable;
    let is_relayed = !measurements.has_direct_link && *relay_name != measurements.member_name;
    (is_relayed && are_both_behind_nat && hardest_mapping >= NatMapping::PortChanged).then(|| {
        let hardest_ends = nat_mappings
            .iter()
            .filter(|(_, nat_mapping)| *nat_mapping == hardest_mapping);
        Cause::HardNat {
            members: hardest_ends.map(|(name, _)| (*name).clone()).collect(),
            relay: relay_name.clone(),
        }
    })
}

/// Returns the hop that limited a transfer to `rate_bps`, given the samples of its `hops` during the
/// transfer. It is the hop with the longest queue, of those whose capacity is near that rate. If
/// there are none, as when a shaper has passed the probe trains, all hops are compared.
pub fn find_limiting_hop(hops: &[HopSeries], rate_bps: u64) -> Option<&HopSeries> {
    let max_capacity_bps = (rate_bps as f64 * MAX_LIMITING_CAPACITY_RATIO) as u64;
    let narrowest_hop = (hops.iter())
        .filter(|hop| {
            hop.capacity_bps()
                .is_some_and(|bps| bps <= max_capacity_bps)
        })
        .max_by_key(|hop| hop.compute_queueing_delay());
    narrowest_hop.or_else(|| {
        (hops.iter())
            .max_by_key(|hop| hop.compute_queueing_delay())
            .filter(|hop| hop.compute_queueing_delay() >= MIN_SEND_QUEUE_DELAY)
    })
}
