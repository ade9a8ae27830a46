//! Providers of services and external prefixes: the targets that this node provides, and the nodes
//! that have replied for each target.
//!
//! As the AODV slides describe, the association of a target with a provider lasts far longer than
//! the route with which it was learned.

use std::collections::{BTreeMap, BTreeSet};

use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{RouteTarget, ServicePort};

const PROVIDER_REPLY_LIFETIME: Duration = seconds(3600);
const MAX_PROVIDER_TARGETS: usize = 256;
const MAX_PROVIDERS_PER_TARGET: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ProviderTable {
    pub locally_provided_targets: BTreeSet<RouteTarget>,
    /// The authorised (prefix, gateway) pairs. A reply for a prefix is accepted only from these
    /// nodes.
    pub authorised_gateways: BTreeSet<(RouteTarget, NodeId)>,
    /// For each target, the time of each provider's last reply.
    provider_reply_times: BTreeMap<RouteTarget, BTreeMap<NodeId, Instant>>,
}

impl ProviderTable {
    /// Records that `provider_id` has replied for `route_target`. Returns `false` if `provider_id`
    /// is not authorised for `route_target`.
    pub fn record_provider(
        &mut self,
        now: Instant,
        route_target: RouteTarget,
        provider_id: NodeId,
    ) -> bool {
        if !self.is_authorised(route_target, provider_id) {
            return false;
        }
        if self.provider_reply_times.len() >= MAX_PROVIDER_TARGETS
            && !self.provider_reply_times.contains_key(&route_target)
        {
            let get_last_reply_time = |provider_reply_times: &BTreeMap<NodeId, Instant>| {
                provider_reply_times.values().max().copied()
            };
            let stalest_target = self
                .provider_reply_times
                .iter()
                .min_by_key(|(_, reply_times)| get_last_reply_time(reply_times))
                .map(|(existing_target, _)| *existing_target);
            self.provider_reply_times
                .retain(|existing_provider_target, _| {
                    Some(*existing_provider_target) != stalest_target
                });
        }
        let provider_reply_times = self.provider_reply_times.entry(route_target).or_default();
        provider_reply_times.insert(provider_id, now);
        if provider_reply_times.len() > MAX_PROVIDERS_PER_TARGET {
            let stalest_provider_id = provider_reply_times
                .iter()
                .min_by_key(|(_, replied_at)| **replied_at)
                .map(|(provider_node_id, _)| *provider_node_id);
            provider_reply_times
                .retain(|provider_node_id, _| Some(*provider_node_id) != stalest_provider_id);
        }
        true
    }

    /// Returns each unexpired, authorised provider of `route_target`, with the time of its last
    /// reply.
    pub fn iter_providers(
        &self,
        now: Instant,
        route_target: RouteTarget,
    ) -> impl Iterator<Item = (NodeId, Instant)> {
        let provider_replies = self
            .provider_reply_times
            .get(&route_target)
            .into_iter()
            .flatten()
            .map(|(provider_node_id, replied_at)| (*provider_node_id, *replied_at));
        provider_replies.filter(move |(provider_node_id, replied_at)| {
            now < *replied_at + PROVIDER_REPLY_LIFETIME
                && self.is_authorised(route_target, *provider_node_id)
        })
    }

    pub fn iter_services(&self) -> impl Iterator<Item = ServicePort> {
        self.provider_reply_times
            .keys()
            .filter_map(|route_target| match route_target {
                RouteTarget::Service(service) => Some(*service),
                _ => None,
            })
    }

    fn is_authorised(&self, route_target: RouteTarget, provider_id: NodeId) -> bool {
        !matches!(route_target, RouteTarget::Prefix(_))
            || self
                .authorised_gateways
                .contains(&(route_target, provider_id))
    }
}
