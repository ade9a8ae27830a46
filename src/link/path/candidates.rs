//! The candidate endpoints at which one peer may be reachable, and the unanswered probes to those
//! endpoints.

use std::collections::VecDeque;

use super::endpoint::Endpoint;
use crate::time::{Duration, Instant, seconds};

const MAX_CANDIDATE_PATHS: usize = 16;
/// The number of most recently validated paths that are never evicted in favour of unverified
/// addresses.
const EVICTION_EXEMPT_PATH_COUNT: usize = 4;
const MAX_OUTSTANDING_PROBES: usize = 96;
/// While the link to a peer is up, an alternate path with this many unacknowledged probes is probed
/// only once per `UNRESPONSIVE_PROBE_INTERVAL`.
const ALTERNATE_PATH_PROBE_LIMIT: u8 = 3;
const UNRESPONSIVE_PROBE_INTERVAL: Duration = seconds(60);
/// The same interval for a path that has worked before, and so is more likely to recover.
const FAILED_PATH_PROBE_INTERVAL: Duration = seconds(4);

struct CandidatePath {
    endpoint: Endpoint,
    unacked_probe_count: u8,
    last_probed_at: Instant,
    /// Whether a probe on this path has ever been echoed.
    is_validated: bool,
    /// The value of `CandidatePaths::lru_counter` when this path was last added or refreshed, for
    /// LRU eviction.
    lru_sequence: u64,
    /// Whether this host routes the remote address through a different interface from the path's.
    is_backup_for_local_host: bool,
    /// Whether the peer reports that its host routes to this node through a different interface
    /// from the path's.
    is_backup_for_peer: bool,
}

struct OutstandingProbe {
    probe_token: u32,
    sent_at: Instant,
    destination: Endpoint,
    padded_len: Option<usize>,
}

pub struct ProbeResult {
    /// The endpoint that the probe was sent to.
    pub probed_endpoint: Endpoint,
    pub rtt: Duration,
    pub padded_len: Option<usize>,
    /// The number of earlier probes on the same path that were never echoed.
    pub lost_probe_count: usize,
}

#[derive(Default)]
pub struct CandidatePaths {
    /// The candidate paths, with the most recently validated or learned ones first.
    candidate_paths: Vec<CandidatePath>,
    outstanding_probes: VecDeque<OutstandingProbe>,
    lru_counter: u64,
}

impl CandidatePaths {
    /// Adds `endpoint` as a candidate, or refreshes the existing candidate. Returns whether the
    /// path is new.
    pub fn learn_path(&mut self, endpoint: Endpoint) -> bool {
        self.lru_counter += 1;
        let lru_sequence = self.lru_counter;
        if let Some(candidate_path) = self.find_network_path_mut(endpoint) {
            candidate_path.endpoint.local_ip =
                endpoint.local_ip.or(candidate_path.endpoint.local_ip);
            candidate_path.endpoint.interface_index = endpoint
                .interface_index
                .or(candidate_path.endpoint.interface_index);
            candidate_path.endpoint.on_link |= endpoint.on_link;
            candidate_path.unacked_probe_count = 0;
            candidate_path.lru_sequence = lru_sequence;
            return false;
        }
        if self.candidate_paths.len() == MAX_CANDIDATE_PATHS {
            self.evict_path();
        }
        let is_first_path_validated = self
            .candidate_paths
            .first()
            .is_some_and(|candidate_peer_path| candidate_peer_path.is_validated);
        self.candidate_paths.insert(
            is_first_path_validated.into(),
            CandidatePath {
                endpoint,
                unacked_probe_count: 0,
                last_probed_at: Instant::ZERO,
                is_validated: false,
                lru_sequence,
                is_backup_for_local_host: false,
                is_backup_for_peer: false,
            },
        );
        true
    }

    fn evict_path(&mut self) {
        let mut validated_path_count = 0;
        let evictable_paths =
            self.candidate_paths
                .iter()
                .enumerate()
                .filter(|(_, candidate_path)| {
                    validated_path_count += usize::from(candidate_path.is_validated);
                    !candidate_path.is_validated
                        || validated_path_count > EVICTION_EXEMPT_PATH_COUNT
                });
        if let Some((path_index, _)) =
            evictable_paths.min_by_key(|(_, candidate_path)| candidate_path.lru_sequence)
        {
            self.candidate_paths.remove(path_index);
        }
    }

    /// Adds `endpoint` as a candidate if it is new. Unlike `learn_path`, this does not refresh an
    /// existing candidate.
    pub fn insert_if_absent(&mut self, endpoint: Endpoint) {
        if self.find_network_path_mut(endpoint).is_none() {
            self.learn_path(endpoint);
        }
    }

    pub fn list_endpoints(&self) -> Vec<Endpoint> {
        self.candidate_paths
            .iter()
            .map(|candidate_peer_path| candidate_peer_path.endpoint)
            .collect()
    }

    /// Returns the endpoints to probe for comparison with the active path: those that respond, and
    /// unresponsive ones that are due for a retry.
    pub fn list_endpoints_to_probe(&self, now: Instant) -> Vec<Endpoint> {
        self.candidate_paths
            .iter()
            .filter(|candidate_peer_path| {
                let retry_interval = if candidate_peer_path.is_validated {
                    FAILED_PATH_PROBE_INTERVAL
                } else {
                    UNRESPONSIVE_PROBE_INTERVAL
                };
                candidate_peer_path.unacked_probe_count < ALTERNATE_PATH_PROBE_LIMIT
                    || now.duration_since(candidate_peer_path.last_probed_at) >= retry_interval
            })
            .map(|candidate_peer_path| candidate_peer_path.endpoint)
            .collect()
    }

    /// Returns the endpoints that have echoed a probe and still respond.
    pub fn list_working_endpoints(&self) -> Vec<Endpoint> {
        let working_network_paths = (self.candidate_paths.iter()).filter(|candidate_peer_path| {
            candidate_peer_path.is_validated
                && candidate_peer_path.unacked_probe_count < ALTERNATE_PATH_PROBE_LIMIT
        });
        working_network_paths
            .map(|candidate_peer_path| candidate_peer_path.endpoint)
            .collect()
    }

    pub fn contains_endpoint(&self, endpoint: Endpoint) -> bool {
        self.find_path_index(endpoint).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.candidate_paths.is_empty()
    }

    /// Returns whether a LAN discovery beacon has shown that the sender of `arrival_path` is
    /// directly attached to the link of the arrival interface.
    pub fn is_on_link(&self, arrival_path: Endpoint) -> bool {
        (self.candidate_paths.iter()).any(|candidate_peer_path| {
            candidate_peer_path.endpoint.on_link
                && candidate_peer_path.endpoint.is_same_path(arrival_path)
        })
    }

    /// Removes the interface and source address from each on-link path, for which LAN discovery
    /// beacons are the only evidence. The next beacon restores the on-link path.
    pub fn unbind_on_link_paths(&mut self) {
        for candidate_peer_path in self
            .candidate_paths
            .iter_mut()
            .filter(|candidate_peer_path| candidate_peer_path.endpoint.on_link)
        {
            candidate_peer_path.endpoint = candidate_peer_path.endpoint.remote_address.into();
        }
    }

    /// Applies `update_endpoint` to every path after the host's network has changed, and merges
    /// duplicates.
    pub fn update_path_endpoints(&mut self, update_endpoint: impl Fn(Endpoint) -> Endpoint) {
        for mut candidate_path in std::mem::take(&mut self.candidate_paths) {
            candidate_path.endpoint = update_endpoint(candidate_path.endpoint);
            candidate_path.unacked_probe_count = 0;
            candidate_path.is_backup_for_local_host &=
                candidate_path.endpoint.interface_index.is_some();
            if !self.candidate_paths.iter().any(|existing_candidate_path| {
                existing_candidate_path.endpoint == candidate_path.endpoint
            }) {
                self.candidate_paths.push(candidate_path);
            }
        }
    }

    /// Records that the host's routing table selects `kernel_routed_endpoint`. Paths to the same
    /// remote address that are pinned to other interfaces become backup paths.
    pub fn set_routed_path(&mut self, kernel_routed_endpoint: Endpoint) {
        for candidate_peer_path in &mut self.candidate_paths {
            if candidate_peer_path
                .endpoint
                .has_same_remote_end(kernel_routed_endpoint)
            {
                let interface_index = candidate_peer_path.endpoint.interface_index;
                candidate_peer_path.is_backup_for_local_host = interface_index.is_some()
                    && interface_index != kernel_routed_endpoint.interface_index;
            }
        }
    }

    pub fn set_backup_for_peer(&mut self, endpoint: Endpoint, is_backup: bool) {
        if let Some(candidate_path) = self.find_network_path_mut(endpoint) {
            candidate_path.is_backup_for_peer = is_backup;
        }
    }

    pub fn is_backup_for_local_host(&self, endpoint: Endpoint) -> bool {
        !endpoint.is_unbound()
            && self
                .find_path(endpoint)
                .is_some_and(|candidate_peer_path| candidate_peer_path.is_backup_for_local_host)
    }

    /// Returns whether the path to `endpoint` is a backup, which is used only when the preferred
    /// path fails. A path is a backup if the routing table of either host selects another
    /// interface.
    pub fn is_backup_path(&self, endpoint: Endpoint) -> bool {
        self.is_backup_for_local_host(endpoint)
            || self
                .find_path(endpoint)
                .is_some_and(|candidate_peer_path| candidate_peer_path.is_backup_for_peer)
    }

    pub fn record_probe(
        &mut self,
        now: Instant,
        probe_token: u32,
        destination_endpoint: Endpoint,
        padded_len: Option<usize>,
    ) {
        if self.outstanding_probes.len() == MAX_OUTSTANDING_PROBES {
            self.outstanding_probes.pop_front();
        }
        self.outstanding_probes.push_back(OutstandingProbe {
            probe_token,
            sent_at: now,
            destination: destination_endpoint,
            padded_len,
        });
        if let Some(candidate_path) = self.find_network_path_mut(destination_endpoint) {
            candidate_path.last_probed_at = now;
            candidate_path.unacked_probe_count =
                candidate_path.unacked_probe_count.saturating_add(1);
        }
    }

    pub fn handle_probe_echo(&mut self, now: Instant, probe_token: u32) -> Option<ProbeResult> {
        let probe_index = self
            .outstanding_probes
            .iter()
            .position(|outstanding_probe| outstanding_probe.probe_token == probe_token)?;
        let OutstandingProbe {
            sent_at,
            destination,
            padded_len,
            ..
        } = self.outstanding_probes.remove(probe_index)?;
        let outstanding_probe_count = self.outstanding_probes.len();
        if padded_len.is_none() {
            let get_endpoint_binding_flags =
                |probed_endpoint: Endpoint| (probed_endpoint.is_unbound(), probed_endpoint.on_link);
            self.outstanding_probes.retain(|outstanding_probe| {
                !outstanding_probe.destination.is_same_path(destination)
                    || get_endpoint_binding_flags(outstanding_probe.destination)
                        != get_endpoint_binding_flags(destination)
                    || outstanding_probe.padded_len.is_some()
                    || outstanding_probe.sent_at >= sent_at
            });
        }
        Some(ProbeResult {
            probed_endpoint: destination,
            rtt: now.duration_since(sent_at),
            padded_len,
            lost_probe_count: outstanding_probe_count - self.outstanding_probes.len(),
        })
    }

    /// Records that a probe to `endpoint` has been echoed, and moves that path to the front of the
    /// candidate list.
    pub fn mark_validated(&mut self, endpoint: Endpoint) {
        if let Some(path_index) = self.find_path_index(endpoint) {
            self.candidate_paths[..=path_index].rotate_right(1);
            self.candidate_paths[0].unacked_probe_count = 0;
            self.candidate_paths[0].is_validated = true;
        }
    }

    /// Frees the list of outstanding probes. This method is called once the peer has no link and no
    /// connection attempt.
    pub fn clear_probes(&mut self) {
        self.outstanding_probes = VecDeque::new();
    }

    /// Returns the index of the candidate path that matches `endpoint`. A path that is bound to an
    /// interface or source address takes precedence over an unbound path.
    fn find_path_index(&self, endpoint: Endpoint) -> Option<usize> {
        let indexed_endpoints = self
            .candidate_paths
            .iter()
            .map(|candidate_peer_path| candidate_peer_path.endpoint)
            .enumerate();
        let matching_candidate_endpoints = indexed_endpoints
            .filter(|(_, candidate_endpoint)| candidate_endpoint.is_same_path(endpoint));
        let (path_index, _) = matching_candidate_endpoints
            .min_by_key(|(_, candidate_endpoint)| candidate_endpoint.is_unbound())?;
        Some(path_index)
    }

    fn find_path(&self, endpoint: Endpoint) -> Option<&CandidatePath> {
        Some(&self.candidate_paths[self.find_path_index(endpoint)?])
    }

    fn find_network_path_mut(&mut self, endpoint: Endpoint) -> Option<&mut CandidatePath> {
        let path_index = self.find_path_index(endpoint)?;
        Some(&mut self.candidate_paths[path_index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::TransportKind;

    #[test]
    fn stale_paths_and_probes_are_evicted_for_full_candidate_exchange() {
        let build_udp_endpoint = |port| Endpoint::new_udp(([192, 0, 2, 1], port).into(), None);
        let mut candidate_peer_paths = CandidatePaths::default();
        for port in 0..MAX_OUTSTANDING_PROBES as u16 * 4 {
            candidate_peer_paths.learn_path(build_udp_endpoint(port));
            candidate_peer_paths.mark_validated(build_udp_endpoint(port));
            candidate_peer_paths.record_probe(
                Instant::ZERO,
                port.into(),
                build_udp_endpoint(port),
                None,
            );
        }
        let last_validated_path = candidate_peer_paths.list_endpoints()[0];
        let new_path_endpoints = Vec::from_iter((1000..1008).map(build_udp_endpoint));
        for (probe_token, new_endpoint) in (1000..).zip(&new_path_endpoints) {
            candidate_peer_paths.learn_path(*new_endpoint);
            candidate_peer_paths.record_probe(Instant::ZERO, probe_token, *new_endpoint, None);
        }
        assert_eq!(
            candidate_peer_paths.list_endpoints().len(),
            MAX_CANDIDATE_PATHS
        );
        assert!(candidate_peer_paths.contains_endpoint(last_validated_path));
        for (probe_token, new_endpoint) in (1000..).zip(new_path_endpoints) {
            assert!(candidate_peer_paths.contains_endpoint(new_endpoint));
            assert_eq!(
                candidate_peer_paths
                    .handle_probe_echo(Instant::ZERO, probe_token)
                    .unwrap()
                    .probed_endpoint,
                new_endpoint
            );
        }
    }

    #[test]
    fn unresponsive_path_is_reprobed_later_and_tracked_per_transport() {
        let udp_endpoint = Endpoint::new_udp(([192, 0, 2, 1], 1).into(), None);
        let websocket_endpoint = Endpoint {
            transport_kind: TransportKind::DialledWebSocket(1),
            ..udp_endpoint
        };
        let mut candidate_peer_paths = CandidatePaths::default();
        assert!(
            candidate_peer_paths.learn_path(udp_endpoint)
                && candidate_peer_paths.learn_path(websocket_endpoint)
        );
        (0..3).for_each(|probe_token| {
            candidate_peer_paths.record_probe(Instant::ZERO, probe_token, udp_endpoint, None)
        });
        assert_eq!(
            candidate_peer_paths.list_endpoints_to_probe(Instant::ZERO + seconds(59)),
            [websocket_endpoint]
        );
        assert_eq!(
            candidate_peer_paths.list_endpoints_to_probe(Instant::ZERO + seconds(60)),
            [websocket_endpoint, udp_endpoint]
        );
    }
}
