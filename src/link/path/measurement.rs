//! Starts the surveys of a peer's paths, sends their probes, and passes the results to the paths'
//! estimators.

use rand::RngExt;

use super::endpoint::Endpoint;
use super::estimator::PathLoadLevel;
use super::hello;
use super::mtu::BASE_DATAGRAM_LEN;
use super::on_demand::OnDemandMeasurement;
use super::survey::{PathSurvey, PathSurveyAction};
use crate::link::context::LinkContext;
use crate::link::peer::Peer;
use crate::time::{Duration, RateLimit, millis, seconds};
use crate::wire::diagnostic::MeasurementDepth;

/// The minimum interval between the starts of two surveys of one link's active path, and between
/// those of its other paths.
const MIN_PATH_SURVEY_INTERVAL: Duration = millis(1500);
/// The age at which the results of probe trains are renewed even for a flow of small packets.
const MAX_TRAIN_RESULT_AGE: Duration = seconds(30);
/// The maximum number of surveys that run at once on one link.
const MAX_SURVEYS_PER_LINK: usize = 4;
/// The limit on the surveys that routing starts, over all links.
pub const PATH_SURVEY_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 16,
    burst_size: 32,
};
/// The limit on the measurements that users start, over all links.
pub const ON_DEMAND_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 4,
    burst_size: 32,
};

/// Returns whether the link to `peer` can be surveyed now.
pub fn can_survey_link(
    peer: &Peer,
    needs_packet_trains: bool,
    link_context: &LinkContext<'_>,
) -> bool {
    peer.link.as_ref().is_some_and(|link| {
        let is_first_train_survey =
            needs_packet_trains && link.estimator.last_probe_train_at().is_none();
        let is_path_survey_running = (link.surveys.iter()).any(|path_survey| {
            path_survey.path_endpoint.is_same_path(link.active_endpoint)
                && (path_survey.uses_packet_trains || !needs_packet_trains)
        });
        peer.is_surveyable(link_context)
            && !is_path_survey_running
            && (is_first_train_survey
                || link.surveyed_at + MIN_PATH_SURVEY_INTERVAL <= link_context.now)
    })
}

/// Starts a survey of the link's active path. Small probes cannot update the results of earlier
/// probe trains, so trains are also used once those results are older than `MAX_TRAIN_RESULT_AGE`.
pub fn survey_link(peer: &mut Peer, needs_packet_trains: bool, link_context: &mut LinkContext<'_>) {
    let Some(link) = &mut peer.link else { return };
    link.surveyed_at = link_context.now;
    let uses_packet_trains = needs_packet_trains
        || (link.estimator.last_probe_train_at()).is_some_and(|last_probe_train_at| {
            last_probe_train_at + MAX_TRAIN_RESULT_AGE <= link_context.now
        });
    let active_endpoint = link.active_endpoint;
    start_survey(peer, active_endpoint, uses_packet_trains, link_context);
}

/// Surveys the active path and the other working paths, if the link carries full-size frames and
/// has another path with a separate estimator.
pub fn survey_alternative_paths(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let is_surveyable = peer.is_surveyable(link_context);
    let Some(link) = &mut peer.link else { return };
    if !is_surveyable
        || !link.is_carrying_bulk(link_context.now)
        || !(link.next_path_survey_at).rearm_if_expired(link_context.now, MIN_PATH_SURVEY_INTERVAL)
    {
        return;
    }
    let mut path_keys = vec![
        link_context
            .underlay_network
            .get_path_key(link.active_endpoint),
    ];
    for path_endpoint in peer.candidate_paths.list_working_endpoints() {
        let path_key = link_context.underlay_network.get_path_key(path_endpoint);
        let is_alternative_path = !path_keys.contains(&path_key)
            && !path_endpoint.is_stream()
            && !peer.candidate_paths.is_backup_path(path_endpoint)
            && link_context
                .underlay_network
                .find_radio_interface_address(path_endpoint)
                .is_none()
            && peer.unused_estimators.get_mut(path_key).is_some()
            && (peer.link.as_ref())
                .is_some_and(|link| !link.active_endpoint.is_same_path(path_endpoint));
        if is_alternative_path {
            path_keys.push(path_key);
            start_survey(peer, path_endpoint, true, link_context);
        }
    }
    if path_keys.len() > 1 && can_survey_link(peer, true, link_context) {
        survey_link(peer, true, link_context);
    }
}

fn start_survey(
    peer: &mut Peer,
    path_endpoint: Endpoint,
    uses_packet_trains: bool,
    link_context: &mut LinkContext<'_>,
) {
    let Some(link) = &mut peer.link else { return };
    let has_free_survey_slot = link.surveys.len() < MAX_SURVEYS_PER_LINK;
    match (link.surveys.iter_mut())
        .find(|path_survey| path_survey.path_endpoint.is_same_path(path_endpoint))
    {
        Some(path_survey) => path_survey.uses_packet_trains |= uses_packet_trains,
        None if has_free_survey_slot => {
            link.surveys.reserve_exact(1);
            link.surveys.push(PathSurvey::new(
                link_context.now,
                path_endpoint,
                uses_packet_trains,
            ));
        }
        None => {}
    }
    peer.schedule_wakeup_by(link_context.now, link_context);
}

/// Advances the link's surveys. `probe_active_path` sends a liveness probe on the active path.
pub fn poll_surveys(
    peer: &mut Peer,
    link_context: &mut LinkContext<'_>,
    probe_active_path: fn(&mut Peer, &mut LinkContext<'_>),
) {
    let now = link_context.now;
    let Some(link) = &mut peer.link else { return };
    let due_surveys: Vec<_> = (link.surveys)
        .extract_if(.., |path_survey| path_survey.wake_at() <= now)
        .collect();
    for mut path_survey in due_surveys {
        if advance_survey(peer, &mut path_survey, link_context, probe_active_path)
            && let Some(link) = &mut peer.link
        {
            link.surveys.push(path_survey);
        }
    }
}

/// Records the finished probe train of `path_survey` or sends its next probes. Returns whether the
/// survey is still running.
fn advance_survey(
    peer: &mut Peer,
    path_survey: &mut PathSurvey,
    link_context: &mut LinkContext<'_>,
    probe_active_path: fn(&mut Peer, &mut LinkContext<'_>),
) -> bool {
    let now = link_context.now;
    let Some(link) = peer.link.as_deref_mut() else {
        return false;
    };
    let is_active_path = path_survey.path_endpoint.is_same_path(link.active_endpoint);
    let path_key = link_context
        .underlay_network
        .get_path_key(path_survey.path_endpoint);
    let (path_load, path_estimator) = if is_active_path {
        (link.get_load(now), Some(&mut link.estimator))
    } else {
        (
            PathLoadLevel::Light,
            peer.unused_estimators.get_mut(path_key),
        )
    };
    let Some(path_estimator) = path_estimator else {
        return false;
    };
    if let Some((sent_at, train_sample)) = path_survey.take_finished_probe_train(now) {
        let are_all_probes_lost =
            train_sample.lost_probe_mask.count_ones() as usize == train_sample.probe_count;
        // If the small probe is lost too, the path may be down, so the train does not measure its
        // loss rate.
        path_survey.is_mtu_suspect =
            are_all_probes_lost && !is_active_path && !path_survey.is_mtu_suspect;
        if !are_all_probes_lost
            || path_estimator.rtt_measured_at() > sent_at && !path_survey.is_mtu_suspect
        {
            path_estimator.record_probe_train(now, train_sample, path_load);
        }
        if are_all_probes_lost && is_active_path {
            link.path_mtu.revalidate(now);
        }
        peer.update_neighbour_entry(link_context);
        return true;
    }
    let path_survey_action = path_survey.poll_action(now, path_estimator);
    let capacity_bps = path_estimator.get_capacity_bps(
        link_context
            .underlay_network
            .get_declared_capacity(path_survey.path_endpoint),
    );
    let mut probe_timeout = path_estimator.base_rtt() * 2;
    let PathSurveyAction::SendProbes {
        needs_probe_train: needs_train,
    } = path_survey_action
    else {
        return path_survey_action == PathSurveyAction::Wait;
    };
    let datagram_len = (link.path_mtu.get_confirmed_datagram_len()).map(|confirmed_datagram_len| {
        if path_survey.is_mtu_suspect {
            confirmed_datagram_len.min(BASE_DATAGRAM_LEN)
        } else {
            confirmed_datagram_len
        }
    });
    if needs_train && datagram_len.is_none() {
        link.path_mtu.revalidate(now);
    }
    if !is_active_path {
        hello::send_probe(peer, path_survey.path_endpoint, None, link_context);
    } else if link.is_suspect() {
        return false;
    } else {
        probe_timeout = link.liveness.get_probe_timeout();
        if link.liveness.unanswered_probe_count() == 0 {
            probe_active_path(peer, link_context);
        }
    }
    if needs_train && let Some(datagram_len) = datagram_len {
        let first_probe_token = link_context.rng.random();
        for probe_token in path_survey.start_probe_train(
            now,
            first_probe_token,
            datagram_len,
            capacity_bps,
            probe_timeout,
        ) {
            hello::send_train_probe(
                peer,
                path_survey.path_endpoint,
                probe_token,
                datagram_len,
                link_context,
            );
        }
    }
    true
}

/// Returns whether a request for `depth` needs a new measurement of the link to `peer`, given that
/// it accepts results up to `max_age` old. A slow radio channel has no airtime for probe trains.
pub fn needs_on_demand_measurement(
    peer: &Peer,
    depth: MeasurementDepth,
    max_age: Duration,
    link_context: &LinkContext<'_>,
) -> bool {
    peer.link.as_ref().is_some_and(|link| {
        !link.is_suspect()
            && !link.frame_sender.transmission_discipline.is_paced()
            && (link.on_demand_measurement.as_ref()).is_none_or(|measurement| {
                !measurement.satisfies_request(link_context.now, depth, max_age)
            })
    })
}

pub fn start_on_demand_measurement(
    peer: &mut Peer,
    depth: MeasurementDepth,
    link_context: &mut LinkContext<'_>,
) {
    let Some(link) = &mut peer.link else { return };
    let now = link_context.now;
    let measurement = OnDemandMeasurement::new(now, link.active_endpoint, depth);
    link.on_demand_measurement = Some(Box::new(measurement));
    peer.schedule_wakeup_by(now, link_context);
}

/// Sends the next train of the link's on-demand measurement if it is due, with a small probe that
/// measures the RTT and detects a failure.
pub fn poll_on_demand_measurement(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let now = link_context.now;
    let Some(link) = peer.link.as_deref_mut() else {
        return;
    };
    if link.is_suspect() {
        // The probes that an outage has lost do not measure a loss rate.
        (link.on_demand_measurement).take_if(|measurement| measurement.is_running());
    }
    let is_carrying_bulk = link.is_carrying_bulk(now);
    let Some(measurement) = &mut link.on_demand_measurement else {
        return;
    };
    if !measurement.poll_train_timer(now) {
        return;
    }
    link.liveness.schedule_early_probe(now);
    let confirmed_len = link.path_mtu.get_confirmed_datagram_len();
    if confirmed_len.is_none() && measurement.postpone_for_mtu_discovery(now) {
        return link.path_mtu.revalidate(now);
    }
    let datagram_len = confirmed_len.unwrap_or(BASE_DATAGRAM_LEN);
    let (active_endpoint, probe_timeout) =
        (link.active_endpoint, link.liveness.get_probe_timeout());
    let first_token = link_context.rng.random();
    let delivery_rate_bps = (link.frame_sender.get_delivery_rate())
        .map(|delivery_rate| delivery_rate.bits_per_second)
        .filter(|rate_bps| is_carrying_bulk && *rate_bps > 0);
    for probe_token in measurement.start_train(
        now,
        first_token,
        datagram_len,
        probe_timeout,
        delivery_rate_bps,
    ) {
        hello::send_train_probe(
            peer,
            active_endpoint,
            probe_token,
            datagram_len,
            link_context,
        );
    }
}
