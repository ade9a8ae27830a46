//! Selects the path that a link uses, when another of the peer's paths has echoed a probe.

use super::candidates::ProbeResult;
use super::cost;
use super::endpoint::Endpoint;
use super::estimator::{PathEstimator, PathLoadLevel};
use crate::link::context::LinkContext;
use crate::link::peer::Peer;
use crate::time::millis;

/// Records an echo on `candidate_peer_path`, which the link does not use. Moves the link to that
/// path if the path is better or the active one is failing, and returns whether it did.
pub fn try_switch_path(
    peer: &mut Peer,
    candidate_peer_path: Endpoint,
    probe_result: &ProbeResult,
    link_context: &LinkContext<'_>,
) -> bool {
    let (now, rtt) = (link_context.now, probe_result.rtt);
    let Some(link) = &mut peer.link else {
        return false;
    };
    let active_path_endpoint = link.active_endpoint;
    let active_path_key = link_context
        .underlay_network
        .get_path_key(active_path_endpoint);
    let candidate_path_key = link_context
        .underlay_network
        .get_path_key(candidate_peer_path);
    let candidate_estimator = (candidate_path_key != active_path_key).then(|| {
        let mut path_estimator = (peer.unused_estimators.remove(candidate_path_key))
            .unwrap_or_else(|| PathEstimator::new(now, rtt));
        path_estimator.record_probe_echo(
            now,
            rtt,
            probe_result.lost_probe_count,
            PathLoadLevel::Light,
        );
        path_estimator
    });
    let is_cheaper = candidate_estimator.as_ref().is_some_and(|path_estimator| {
        let active_path_declared_bps = link_context
            .underlay_network
            .get_declared_capacity(active_path_endpoint);
        let mut declared_bps = link_context
            .underlay_network
            .get_declared_capacity(candidate_peer_path);
        // An unmeasured path would seem cheaper than a measured one of the same capacity.
        if !path_estimator.has_probe_train_samples() {
            let measured_bps = link.estimator.get_capacity_bps(None);
            declared_bps = declared_bps.into_iter().chain(measured_bps).min();
        }
        !path_estimator.needs_more_samples(path_estimator.last_probe_train_at().is_some())
            && cost::is_significantly_cheaper(
                path_estimator.compute_cost(declared_bps, candidate_peer_path.transport_kind),
                (link.estimator).compute_cost(
                    active_path_declared_bps,
                    active_path_endpoint.transport_kind,
                ),
            )
    });
    let is_preferred = match (
        peer.candidate_paths.is_backup_path(active_path_endpoint),
        peer.candidate_paths.is_backup_path(candidate_peer_path),
    ) {
        (true, false) => true,
        (false, true) => false,
        _ => is_cheaper,
    };
    // A backup may be metered, so isolated losses on the preferred path do not move the link to it.
    let is_backup_switch_premature = peer.candidate_paths.is_backup_path(candidate_peer_path)
        && link.liveness.is_probe_loss_isolated();
    let is_path_failing =
        link.liveness.is_path_failing(now + rtt.min(millis(5))) && !is_backup_switch_premature;
    let should_switch = match (
        active_path_endpoint.is_stream(),
        candidate_peer_path.is_stream(),
    ) {
        (true, false) => true,
        (_, true) => link.is_suspect(),
        (false, false) => is_preferred || is_path_failing,
    };
    if should_switch {
        if link.liveness.is_probe_overdue(now) {
            (link.estimator).record_lost_probes(link.liveness.unanswered_probe_count() as usize);
        }
        if let Some(mut path_estimator) = candidate_estimator {
            path_estimator.reset_rtt(now, rtt);
            let previous_estimator = std::mem::replace(&mut link.estimator, path_estimator);
            peer.unused_estimators
                .insert(active_path_key, previous_estimator);
        }
        link.switch_path(now, candidate_peer_path, rtt);
    } else if let Some(path_estimator) = candidate_estimator {
        peer.unused_estimators
            .insert(candidate_path_key, path_estimator);
    }
    should_switch
}
