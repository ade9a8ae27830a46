//! Builds a node's reports of its status, routes, groups and members.

use super::history;
use super::report::{self, NodeStatus};
use super::warnings::TRANSIENT_WARNING_DURATION;
use crate::aodv::table::{RouteKey, UnicastRoute};
use crate::ip::dns;

use crate::api::counters::NodeTotals;
use crate::api::history::RosterHistory;
use crate::node::Node;
use crate::roster::name::Name;
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::features::FeatureSet;

use crate::roster::record::ROOT_SIGNER_ID;
use crate::roster::{Member, address};
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::routing::{QosClass, RouteTarget};

fn to_milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

impl Node {
    pub fn get_node_name(&self, node_id: NodeId) -> String {
        self.roster()
            .get_current_or_former_member(node_id)
            .map_or_else(|| node_id.to_string(), |member| member.name.to_string())
    }

    pub fn get_valid_route(&self, now: Instant, route_key: RouteKey) -> Option<&UnicastRoute> {
        self.routing_state
            .aodv
            .route_table
            .route_entries
            .get(&route_key)?
            .get_valid_route_at(now, &self.config.routing, self.link_layer.neighbours())
    }

    pub fn get_counter_totals(&self) -> NodeTotals {
        let routing_message_counts = self
            .routing_state
            .jitter_queue
            .sent_counts
            .iter()
            .map(|(label, count)| ((*label).to_owned(), *count))
            .collect();
        NodeTotals {
            routing_messages: routing_message_counts,
            handshakes: self.link_layer.links_view().handshake_count(),
            ..self.traffic_counters.node_totals.clone()
        }
    }

    pub fn get_status(&self, now: Instant, interface_name: &str) -> NodeStatus {
        let roster = self.roster();
        let local_member = self.membership.get_local_member();
        let mut peer_statuses: Vec<_> = roster
            .iter_active_members()
            .filter(|peer_member| peer_member.id != local_member.id)
            .map(|peer_member| self.build_peer_status(now, peer_member))
            .collect();
        peer_statuses.sort_by(|a, b| a.name.cmp(&b.name));
        let recent_qos_flows = self.qos_flows.iter().filter(|(_, qos_flow)| {
            now.duration_since(qos_flow.last_used_at) < TRANSIENT_WARNING_DURATION
        });
        let qos_flows = recent_qos_flows.map(|((destination, qos_constraints), qos_flow)| {
            report::QosFlowStatus {
                to: self.get_node_name(*destination),
                max_delay_ms: (qos_constraints.max_delay_micros != u32::MAX)
                    .then(|| f64::from(qos_constraints.max_delay_micros) / 1000.0),
                min_bandwidth: qos_constraints.qos_class.bits_per_second(),
                met: qos_flow.is_satisfied,
                via: self
                    .get_valid_route(
                        now,
                        RouteKey {
                            qos_class: qos_constraints.qos_class,
                            destination_id: *destination,
                        },
                    )
                    .filter(|_| qos_flow.is_satisfied)
                    .map(|route| self.get_node_name(route.next_hop)),
                losses: qos_flow.violation_count,
            }
        });
        let ipv4_range = roster.network_definition.ipv4_range;
        let mut node_status = NodeStatus {
            network: report::NetworkStatus {
                name: roster.network_definition.name.to_string(),
                range: ipv4_range,
                prefix: roster.get_mesh_ranges()[1],
                domain: dns::format_mesh_domain(roster),
                resolver: address::get_mesh_resolver_address(ipv4_range),
                required_features: roster.required_features().list_names(),
            },
            interface: interface_name.to_owned(),
            local_node: report::LocalNodeStatus {
                name: local_member.name.to_string(),
                ipv4: local_member.ipv4,
                ipv6: roster.ipv6_prefix.to_node_address(local_member.id),
                admin: local_member.is_admin(),
                version: env!("CARGO_PKG_VERSION").to_owned(),
                listen_port: self.link_layer.links_view().listen_port(),
                endpoints: self.link_layer.links_view().local_endpoints(),
                exit_node: self.config.exit_node.as_ref().map(ToString::to_string),
                lan_mode: self.config.lan_mode,
            },
            peers: peer_statuses,
            subnets: self.report_subnets(),
            qos: qos_flows.collect(),
            warnings: Vec::new(),
            modes: Vec::new(),
            warning_details: Vec::new(),
            mode_details: Vec::new(),
        };
        node_status.add_warnings(self.list_warnings(now, &node_status));
        node_status.add_notes(self.list_notes());
        node_status
    }

    pub fn report_subnets(&self) -> Vec<report::SubnetStatus> {
        self.roster()
            .iter_advertised_routes()
            .map(|(gateway, prefix, approved)| report::SubnetStatus {
                prefix,
                gateway: gateway.name.to_string(),
                approved,
                in_use: approved
                    && self.gateway_table.get_prefix_gateway(prefix) == Some(gateway.id)
                    && !self
                        .routing_state
                        .aodv
                        .has_discovery_failed(RouteTarget::Node(gateway.id)),
            })
            .collect()
    }

    /// Returns the addresses outside the LAN that this node dials, each with the name of the member
    /// at that address if it is known.
    pub fn list_dialled_addresses(&self) -> Vec<(Option<Name>, PeerAddress)> {
        let links_view = self.link_layer.links_view();
        let find_member_name =
            |node_id| Some(self.roster().get_active_member(node_id)?.name.clone());
        let hub_addresses = self.roster().list_hubs();
        let remote_hubs = hub_addresses
            .iter()
            .filter(|(node_id, _)| *node_id != self.id());
        let mut dialled_addresses: Vec<_> = remote_hubs
            .flat_map(|(node_id, addresses)| {
                addresses
                    .iter()
                    .map(|address| (find_member_name(*node_id), address.clone()))
            })
            .collect();
        let persisted_addresses =
            links_view
                .to_persisted_peers()
                .into_iter()
                .filter_map(|persisted_peer| {
                    Some((
                        find_member_name(persisted_peer.node_id),
                        PeerAddress::new(TransportScheme::Udp, persisted_peer.last_known_address?),
                    ))
                });
        for (member_name, address) in persisted_addresses.chain(
            links_view
                .dialled_addresses()
                .map(|address| (None, address.clone())),
        ) {
            let is_outside_lan = address
                .to_socket_address()
                .is_none_or(|socket_address| crate::roster::subnet::is_public(socket_address.ip()));
            if is_outside_lan
                && !dialled_addresses
                    .iter()
                    .any(|(_, listed_address)| *listed_address == address)
            {
                dialled_addresses.push((member_name, address));
            }
        }
        dialled_addresses
    }

    fn build_peer_status(&self, now: Instant, peer_member: &Member) -> report::PeerStatus {
        let route = self.get_valid_route(now, RouteKey::best_effort(peer_member.id));
        let is_one_hop_route = route.is_some_and(|route| route.next_hop == peer_member.id);
        let link_report = self.link_layer.links_view().get_link_report(peer_member.id);
        let peer_traffic_counters = self.traffic_counters.peer_counters.get(&peer_member.id);

        let is_linked = link_report.is_some();
        let is_publicly_reachable = link_report
            .as_ref()
            .is_some_and(|link_report| link_report.is_publicly_reachable);
        let is_radio = link_report
            .as_ref()
            .is_some_and(|link_report| link_report.is_radio);
        let congestion_status = link_report.as_ref().and_then(|link_report| {
            self.link_layer
                .links_view()
                .get_congestion_estimates(now, peer_member.id)
                .map(|congestion_estimates| report::CongestionStatus {
                    rate: congestion_estimates.delivery_rate_bps,
                    queueing_ms: to_milliseconds(congestion_estimates.queueing_delay),
                    window_bytes: congestion_estimates.window_bytes,
                    waiting_packets: link_report.queued_packet_count,
                    background_loss: congestion_estimates.background_loss_rate,
                    competing: congestion_estimates.has_cross_traffic,
                })
        });
        let link_status = (self
            .link_layer
            .links_view()
            .sample_link(now, peer_member.id))
        .map(|link_sample| report::LinkStatus::from(link_sample.quality));
        let direct_link_status = link_status.as_ref().filter(|_| is_one_hop_route);
        let (route_rtt_and_age, is_route_responding) =
            route.map_or_default(|route| self.get_route_echo(now, peer_member.id, route.next_hop));
        let route_rtt = route_rtt_and_age.map(|(rtt, age)| (to_milliseconds(rtt), age.as_secs()));
        let measured_rtt = (direct_link_status.map(|link| (link.rtt_ms, link.age_seconds)))
            .into_iter()
            .chain(route_rtt)
            .min_by_key(|(_, age_seconds)| *age_seconds);
        let direct_loss = direct_link_status.map(|link| link.loss);
        let link_report = link_report.filter(|_| is_one_hop_route);
        let peer_features = self
            .link_layer
            .links_view()
            .get_peer_features(peer_member.id);
        let session_cipher = self.link_layer.links_view().get_peer_cipher(peer_member.id);
        // On a relayed route, the metric minus its penalty and `HOP_COST` for each hop is the sum of
        // the links' round-trip times.
        let estimated_rtt = route
            .filter(|_| self.config.routing.metric == crate::aodv::RouteMetricKind::Delay)
            .map(|route| {
                let fixed_hop_cost_total =
                    u32::from(route.route_distance.hop_count) * crate::link::HOP_COST;
                let delay_cost = route
                    .route_distance
                    .route_metric
                    .saturating_sub(route.route_distance.penalty);
                Duration::from_micros(delay_cost.saturating_sub(fixed_hop_cost_total).into())
            });
        report::PeerStatus {
            name: peer_member.name.to_string(),
            ipv4: peer_member.ipv4,
            ipv6: self.roster().ipv6_prefix.to_node_address(peer_member.id),
            direct: is_one_hop_route,
            hops: route.map(|route| route.route_distance.hop_count),
            via: route.map(|route| self.get_node_name(route.next_hop)),
            endpoint: link_report
                .as_ref()
                .map(|link_report| link_report.path_endpoint.remote_address)
                .filter(|remote_address| !remote_address.ip().is_unspecified()),
            transport: link_report
                .as_ref()
                .map(|link_report| link_report.path_endpoint.transport_kind.name().to_owned()),
            features: peer_features.map(FeatureSet::list_names),
            missing_features: self
                .get_member_missing_features(now, peer_member.id)
                .list_names(),
            version: self.get_member_version(now, peer_member.id),
            post_quantum: self.link_layer.links_view().is_post_quantum(peer_member.id),
            cipher: session_cipher.map(|session_cipher| session_cipher.name().to_owned()),
            radio: is_radio,
            congestion: congestion_status,
            link: link_status,
            rtt_ms: (measured_rtt.map(|(rtt_ms, _)| rtt_ms)).or(estimated_rtt.map(to_milliseconds)),
            rtt_age_seconds: measured_rtt.map(|(_, age_seconds)| age_seconds),
            route_responding: is_route_responding,
            loss: direct_loss,
            path_mtu: link_report.and_then(|link_report| link_report.path_mtu),
            sent_bytes: peer_traffic_counters
                .map_or(0, |peer_traffic_counters| peer_traffic_counters.sent_bytes),
            received_bytes: peer_traffic_counters.map_or(0, |peer_traffic_counters| {
                peer_traffic_counters.received_bytes
            }),
            online: self.is_online(now, peer_member.id),
            last_seen_seconds: self
                .get_time_since_last_seen(now, peer_member.id)
                .map(|duration| duration.as_secs()),
            linked: is_linked,
            open: is_publicly_reachable,
            in_range: self
                .link_layer
                .links_view()
                .is_in_beacon_range(now, peer_member.id),
        }
    }

    pub fn report_routes(&self, now: Instant) -> report::RouteListReport {
        let previously_routed_entries = self
            .routing_state
            .aodv
            .route_table
            .route_entries
            .iter()
            .filter(|(_, route_entry)| route_entry.last_hop_count.is_some());
        let mut route_reports: Vec<_> = previously_routed_entries
            .map(|(route_key, route_entry)| {
                let route = self.get_valid_route(now, *route_key);
                let route_state = match route {
                    None => "invalid",
                    Some(route) if self.link_layer.neighbours()[&route.next_hop].is_suspect => {
                        "suspect"
                    }
                    Some(_) if route_entry.is_active(now) => "active",
                    Some(_) => "idle",
                };
                let precursor_ids =
                    self.link_layer.neighbours().keys().filter(|neighbour_id| {
                        route_entry.precursors.contains(**neighbour_id, now)
                    });
                report::RouteReport {
                    destination: self.get_node_name(route_key.destination_id),
                    state: route_state.to_owned(),
                    via: route.map(|route| self.get_node_name(route.next_hop)),
                    hops: route.map(|route| route.route_distance.hop_count),
                    metric: route.map(|route| route.route_distance.route_metric),
                    seq: route_entry
                        .newest_seq
                        .map(|signed_seq| signed_seq.sequence_number),
                    min_bandwidth: (route_key.qos_class != QosClass::BEST_EFFORT)
                        .then(|| route_key.qos_class.bits_per_second()),
                    precursors: precursor_ids
                        .map(|precursor_id| self.get_node_name(*precursor_id))
                        .collect(),
                }
            })
            .collect();
        route_reports.sort_by(|a, b| a.destination.cmp(&b.destination));
        let service_provider_reports = self
            .routing_state
            .aodv
            .provider_table
            .iter_services()
            .flat_map(|service_port| {
                self.routing_state
                    .aodv
                    .provider_table
                    .iter_providers(now, RouteTarget::Service(service_port))
                    .map(
                        move |(provider_id, advertised_at)| report::ServiceProviderReport {
                            service: service_port,
                            provider: self.get_node_name(provider_id),
                            age_seconds: now.duration_since(advertised_at).as_secs(),
                        },
                    )
            });
        report::RouteListReport {
            routes: route_reports,
            services: service_provider_reports.collect(),
        }
    }

    pub fn report_groups(&self) -> report::GroupListReport {
        let active_groups = self
            .routing_state
            .maodv
            .group_entries
            .values()
            .filter(|group_entry| {
                group_entry.is_member
                    || group_entry.leader_id().is_some()
                    || group_entry.is_on_tree()
            });
        let group_reports = active_groups.map(|group_entry| {
            let packet_counts = self
                .multicast_state
                .packet_counts_by_group
                .get(&group_entry.group_address)
                .copied()
                .unwrap_or_default();
            report::GroupReport {
                group: group_entry.group_address,
                member: group_entry.is_member,
                on_tree: group_entry.is_on_tree(),
                leader: group_entry
                    .leader_id()
                    .map(|leader_id| self.get_node_name(leader_id)),
                hops_to_leader: group_entry.leader_id().map(|_| {
                    group_entry
                        .leader_route
                        .as_ref()
                        .map_or(0, |upstream_route| upstream_route.leader_distance.hop_count)
                }),
                upstream: group_entry
                    .upstream_neighbour_id()
                    .map(|upstream_id| self.get_node_name(upstream_id)),
                downstream: group_entry
                    .downstream_branches
                    .keys()
                    .map(|downstream_neighbour_id| self.get_node_name(*downstream_neighbour_id))
                    .collect(),
                sent: packet_counts.sent_count,
                received: packet_counts.received_count,
                forwarded: packet_counts.forwarded_count,
                sealed: self.is_sealed_group(group_entry.group_address),
            }
        });
        report::GroupListReport {
            groups: group_reports.collect(),
            sealed: self.membership.sealed_group_prefixes.prefixes().collect(),
        }
    }

    pub fn report_history(&self, member_name: Option<&Name>) -> RosterHistory {
        history::build_roster_history(&self.membership, member_name)
    }

    pub fn report_members(&self) -> report::MemberListReport {
        let roster = self.roster();
        let founder_member = roster.iter_all_members().find(|member| member.is_founder());
        let members = roster.iter_all_members();
        let mut member_reports: Vec<_> = members
            .map(|member| self.build_member_report(member, founder_member))
            .collect();
        member_reports.sort_by(|a, b| a.name.cmp(&b.name));
        report::MemberListReport {
            members: member_reports,
        }
    }

    fn build_member_report(
        &self,
        member: &Member,
        founder_member: Option<&Member>,
    ) -> report::MemberReport {
        let roster = self.roster();
        let enroller_id = if member.signer_id == ROOT_SIGNER_ID {
            founder_member.map(|founder_member| founder_member.id)
        } else {
            Some(member.signer_id)
        };
        report::MemberReport {
            name: member.name.to_string(),
            ipv4: member.ipv4,
            ipv6: roster.ipv6_prefix.to_node_address(member.id),
            founder: member.is_founder(),
            admin: member.is_admin(),
            standing: member.status,
            tags: member.tags.iter().map(ToString::to_string).collect(),
            expires: member.expires_at,
            enrolled_by: enroller_id
                .filter(|enroller_id| *enroller_id != member.id)
                .map(|enroller_id| self.get_node_name(enroller_id)),
        }
    }
}
