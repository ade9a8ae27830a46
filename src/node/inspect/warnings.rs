//! Collects the node's warnings, and detects those about traffic.

use crate::api::report::NodeStatus;
use crate::api::warning::{ForwardUnreachableReason, Warning};
use crate::ip::filter::MAX_TRACKED_TCP_CONNECTIONS;
use crate::maodv::MAX_LOCAL_GROUPS;
use crate::node::Node;
use crate::node::multicast::limits::LOCAL_BROADCAST_RATE;
use crate::roster::{address, subnet};
use crate::text::find_closest_match;
use crate::time::{Duration, Instant, seconds};
use crate::wire::routing::RouteTarget;

/// How long `status` keeps warning about a transient problem after it last occurred.
pub const TRANSIENT_WARNING_DURATION: Duration = seconds(60);

impl Node {
    /// Returns every warning that applies. `node_status` supplies the subnets and the QoS flows.
    pub(super) fn list_warnings(&self, now: Instant, node_status: &NodeStatus) -> Vec<Warning> {
        let mut warnings = self.list_membership_warnings(now);
        warnings.extend(self.list_policy_warnings());
        warnings.extend(self.list_roster_warnings(now));
        warnings.extend(self.list_compatibility_warnings(now));
        warnings.extend(self.config.forwards.iter().filter_map(|port_forward| {
            self.check_forward_destination(
                port_forward.to_listen_service_port().to_string(),
                &port_forward.target.host_name_or_address,
            )
        }));
        warnings.extend(self.list_traffic_warnings(now, node_status));
        warnings.extend(self.list_stream_warnings(now));
        warnings
    }

    /// Returns a warning if `destination_host_text`, the destination of the port forward at
    /// `local_service_text`, is unreachable.
    fn check_forward_destination(
        &self,
        local_service_text: String,
        destination_host_text: &str,
    ) -> Option<Warning> {
        let roster = self.roster();
        let has_exit_node = self.config.exit_node.is_some();
        let build_warning = |unreachable_reason, unreachable_hostname: &str, suggested_name| {
            Warning::ForwardUnreachable {
                service: local_service_text,
                host: unreachable_hostname.to_owned(),
                reason: unreachable_reason,
                suggestion: suggested_name,
            }
        };
        if let Ok(address) = destination_host_text.parse::<std::net::IpAddr>() {
            let is_routed_through_mesh = roster.find_address_owner(address).is_some()
                || address
                    == address::get_mesh_resolver_address(roster.network_definition.ipv4_range)
                || (self.gateway_table.iter_remote_subnet_prefixes())
                    .any(|prefix| prefix.contains(&address))
                || crate::ip::packet::get_destination_group(
                    address,
                    roster.network_definition.ipv4_range,
                )
                .is_some()
                || has_exit_node && subnet::is_public(address);
            return (!is_routed_through_mesh).then(|| {
                build_warning(
                    ForwardUnreachableReason::NoRoute,
                    destination_host_text,
                    None,
                )
            });
        }
        let domain_suffix = format!(".{}", crate::ip::dns::format_mesh_domain(roster));
        let host_label = destination_host_text
            .strip_suffix(&domain_suffix)
            .unwrap_or(destination_host_text);
        match host_label.parse() {
            Ok(member_name) => roster.find_name_holder(&member_name).is_none().then(|| {
                let member_names = roster
                    .iter_active_members()
                    .map(|member| member.name.to_string());
                let suggested_name = find_closest_match(host_label, member_names);
                build_warning(
                    ForwardUnreachableReason::NoSuchMember,
                    host_label,
                    suggested_name,
                )
            }),
            Err(_) => (!has_exit_node).then(|| {
                build_warning(
                    ForwardUnreachableReason::NoExitNode,
                    destination_host_text,
                    None,
                )
            }),
        }
    }

    fn list_traffic_warnings(&self, now: Instant, node_status: &NodeStatus) -> Vec<Warning> {
        let is_recent = |occurred_at: Option<Instant>| {
            occurred_at.is_some_and(|occurred_at| {
                now.duration_since(occurred_at) < TRANSIENT_WARNING_DURATION
            })
        };
        let mut warnings = Vec::new();
        for subnet_status in node_status
            .subnets
            .iter()
            .filter(|subnet_status| !subnet_status.approved)
        {
            warnings.push(Warning::SubnetUnapproved {
                gateway: subnet_status.gateway.clone(),
                prefix: subnet_status.prefix,
            });
        }
        if let Some((refused_at, source)) = self.gateway_table.last_rejected_flow()
            && is_recent(Some(refused_at))
            && !self.config.site_to_site
        {
            warnings.push(Warning::SiteToSiteRefused { source });
        }
        if is_recent(self.packet_filter.connection_limit_hit_at()) {
            warnings.push(Warning::ConnectionLimitReached {
                limit: MAX_TRACKED_TCP_CONNECTIONS,
            });
        }
        let unreachable_prefixes = self.gateway_table.unreachable_prefixes().iter();
        for &prefix in unreachable_prefixes.filter(|prefix| prefix.prefix_len() > 0) {
            warnings.push(Warning::SubnetRouteMissing { prefix });
        }
        if let Some(exit_node_name) = &self.config.exit_node {
            let member_name = exit_node_name.to_string();
            warnings.extend(match self.gateway_table.get_approved_exit_node() {
                None => Some(Warning::ExitNodeUnapproved {
                    member: member_name,
                }),
                Some(exit_id) => (self.routing_state.aodv)
                    .has_discovery_failed(RouteTarget::Node(exit_id))
                    .then_some(Warning::ExitNodeUnreachable {
                        member: member_name,
                    }),
            });
        }
        for qos_flow in node_status.qos.iter().filter(|qos_flow| !qos_flow.met) {
            warnings.push(Warning::QosUnmet {
                member: qos_flow.to.clone(),
                max_delay_micros: qos_flow
                    .max_delay_ms
                    .map(|max_delay_ms| (max_delay_ms * 1000.0).round() as u32),
                min_bandwidth: qos_flow.min_bandwidth,
            });
        }
        if is_recent(self.multicast_state.multicast_limits.group_rejected_at())
            || self.multicast_state.group_listeners.iter_groups().count() > MAX_LOCAL_GROUPS
        {
            warnings.push(Warning::GroupLimitExceeded {
                limit: MAX_LOCAL_GROUPS,
            });
        }
        if is_recent(
            self.multicast_state
                .multicast_limits
                .broadcast_rejected_at(),
        ) {
            warnings.push(Warning::BroadcastRateExceeded {
                limit_per_second: LOCAL_BROADCAST_RATE.per_second,
            });
        }
        warnings
    }
}
