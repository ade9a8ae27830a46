//! Tests that each bounded table still works after several times its capacity has been inserted.

use super::fixture::{RoutingFixture, to_node_id};
use crate::aodv::providers::ProviderTable;
use crate::aodv::request_table::RouteRequestTable;
use crate::aodv::table::{MAX_QOS_ROUTE_ENTRIES, RouteKey, RouteTable, UnicastRoute};
use crate::aodv::{RouteLookup, RoutingSettings};
use crate::time::{Instant, millis, seconds};
use crate::wire::routing::{
    QosClass, RouteDistance, RouteMetric, RouteTarget, ServicePort, SignedSeq,
};

fn create_service_target(port: u16) -> RouteTarget {
    RouteTarget::Service(ServicePort { protocol: 6, port })
}

#[test]
fn new_qos_route_evicts_unused_routes_first() {
    let mut route_table = RouteTable::default();
    for first_node_index in (0..3 * MAX_QOS_ROUTE_ENTRIES).step_by(2) {
        let now = Instant::ZERO + seconds(10 * first_node_index as u64);
        // A route discovery creates the route to its originator, and then the route to its target.
        let route_keys = [first_node_index, first_node_index + 1].map(|node_index| RouteKey {
            qos_class: QosClass(1),
            destination_id: to_node_id(node_index),
        });
        for route_key in route_keys {
            route_table.get_or_create_entry(route_key).route = Some(UnicastRoute {
                next_hop: to_node_id(0),
                next_hop_advert: None,
                route_distance: RouteDistance::default(),
                learnt_at: now,
                max_metric: RouteMetric::MAX,
            });
        }
        for route_key in route_keys {
            let route_entry = route_table.route_entries.get_mut(&route_key);
            route_entry
                .expect("both routes exist")
                .carries_traffic_until = now + seconds(5);
        }
    }
    assert_eq!(route_table.route_entries.len(), MAX_QOS_ROUTE_ENTRIES);
}

#[test]
fn request_table_retains_recent_requests_when_full() {
    let mut fixture = RoutingFixture::new(1, &[], RoutingSettings::default());
    let mut request_table = RouteRequestTable::default();
    let build_request = |request_seq: u64| {
        let originator_id = to_node_id(1 + request_seq as usize % 100);
        let signature = [originator_id.0 as u8; 64];
        SignedSeq {
            node_id: originator_id,
            sequence_number: request_seq,
            signature,
        }
    };
    for request_seq in 0..3 * 4096 {
        fixture.routers[0].now += millis(1);
        let is_request_recorded = fixture.with_router(0, |_, _, routing_context| {
            let request_table_entry = request_table.record_request_copy(
                routing_context,
                &build_request(request_seq),
                to_node_id(1),
                1,
                None,
            );
            request_table_entry.is_some()
        });
        let earlier_request = build_request(request_seq.saturating_sub(1000));
        assert!(
            is_request_recorded
                && request_table
                    .get_record_mut(earlier_request.node_id, earlier_request.sequence_number)
                    .is_some()
        );
    }
}

#[test]
fn active_service_provider_is_not_evicted() {
    let mut provider_table = ProviderTable::default();
    for port in 1..1024 {
        let now = Instant::ZERO + seconds(port.into());
        if port % 10 == 1 {
            provider_table.record_provider(now, create_service_target(0), to_node_id(0));
        }
        provider_table.record_provider(now, create_service_target(0), to_node_id(port.into()));
        provider_table.record_provider(now, create_service_target(port), to_node_id(1));
        let mut service_providers = provider_table.iter_providers(now, create_service_target(0));
        assert!(service_providers.any(|(provider_id, _)| provider_id == to_node_id(0)));
        assert_eq!(
            provider_table
                .iter_providers(now, create_service_target(port))
                .count(),
            1
        );
    }
}

#[test]
fn recent_discovery_failure_is_held_down_after_many_expire() {
    let mut fixture = RoutingFixture::new(1, &[], RoutingSettings::default());
    // Insert in descending order, so that the newest target has the lowest key.
    for round_index in (0..48).rev() {
        let service_route_targets = (0..128).map(|service_port_index| {
            create_service_target(round_index * 128 + service_port_index)
        });
        for service_route_target in service_route_targets.clone() {
            let route_lookup_result = fixture.with_router(0, |aodv, _, routing_context| {
                aodv.discover_target(routing_context, service_route_target)
            });
            assert_eq!(route_lookup_result, RouteLookup::Discovering);
        }
        fixture.run_for(seconds(30), |_| false);
        let aodv = &fixture.routers[0].aodv;
        assert!(
            service_route_targets
                .clone()
                .all(|service_target| aodv.has_discovery_failed(service_target))
        );
    }
}
