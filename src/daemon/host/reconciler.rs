//! Keeps the host's configuration as the node needs it, regardless of changes by other programs,
//! and reports the host's changes to the node.

use tokio::sync::watch;
use tokio::task::spawn_blocking;

use super::addresses::list_host_addresses;
use super::desired_state::{DesiredState, SubnetGatewayLink, list_gateway_peer_links};
use super::firewall::FirewallRequirements;
use super::lans::{LanClash, LanClashResolutionReason, LanHistory};
use super::names::MemberNameConfig;
use super::port_mapping::PortMappingRouter;
use super::progress::DnsRegistrationMethod;
use super::reachability::PrefixReachabilityTracker;
use super::{cleanup, enforcement, required_flows};
use crate::api::error_report::ErrorReport;
use crate::api::warning::DaemonSubsystem;
use crate::daemon::resolver::link_local::LinkLocalDnsRelay;
use crate::daemon::shared::SharedDaemonState;

use crate::link::HostAddress;
use crate::os::host::HostNetwork;
use crate::os::{self, HostNetworkState};
use crate::roster::ownership::AddressOwnershipMap;
use crate::time::{Duration, millis, seconds};
use crate::wire::NodeId;

/// Delay before each reconciliation round, so that a burst of host network changes is handled
/// together.
const DEBOUNCE_DELAY: Duration = millis(15);
/// Back-off range for the next reconciliation round after a round that had a failure. After a
/// successful round, the next round runs at the maximum interval, because some changes, such as to
/// a Wi-Fi rate or a resolver, produce no notification.
const RECONCILE_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = seconds(1)..=seconds(30);
/// While a LAN that overlaps a mesh subnet is unidentified, the interval at which the node's links
/// are polled for that subnet's gateway.
const SUBNET_GATEWAY_POLL_INTERVAL: Duration = seconds(1);

/// Why the daemon is exiting, which determines the state that it leaves on the host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ShutdownReason {
    /// The user ran `hopvine down` or pressed Ctrl-C. All host state is removed.
    Down,
    /// The daemon received SIGTERM or failed. The routes and filters that block the mesh's traffic
    /// remain.
    Stop,
    /// All host state remains, for the next daemon to take over.
    Restart,
}

pub struct HostReconciler {
    prefix_reachability: PrefixReachabilityTracker,
    lan_history: LanHistory,
    /// The node's links to subnet gateways as of the last reconciliation round.
    gateway_peer_links: Vec<SubnetGatewayLink>,
    shared_state: SharedDaemonState,
    host_network_configurator: HostNetwork,
    nat_router_sender: watch::Sender<Option<PortMappingRouter>>,
    network_state: HostNetworkState,
    /// The member names that were last published to the host.
    published_names: Option<MemberNameConfig>,
    dns_relay: LinkLocalDnsRelay,
    /// The address map whose routes this daemon last installed.
    #[cfg(windows)]
    routed_address_map: AddressOwnershipMap,
    /// The node's id, which is set once anything on the host may have been changed.
    node_id: Option<NodeId>,
    /// Whether any step of the last reconciliation round failed.
    needs_retry: bool,
}

impl HostReconciler {
    /// Runs the first reconciliation round, and returns once the mesh interface is ready for
    /// traffic.
    pub async fn start_and_reconcile(
        shared_daemon_state: SharedDaemonState,
        nat_router_channel_sender: watch::Sender<Option<PortMappingRouter>>,
    ) -> anyhow::Result<Self> {
        let host_network_handle = HostNetwork::connect()?;
        let packet_filter_state = shared_daemon_state.packet_filter_state.clone();
        tokio::spawn(
            packet_filter_state.watch_changes(host_network_handle.change_notifier.clone()),
        );
        let mut host_reconciler = Self {
            prefix_reachability: PrefixReachabilityTracker::load_from_file(
                shared_daemon_state.directories.routed_prefixes_file_path(),
            ),
            lan_history: LanHistory::load(shared_daemon_state.directories.local_lans_path()),
            gateway_peer_links: Vec::new(),
            shared_state: shared_daemon_state,
            host_network_configurator: host_network_handle,
            nat_router_sender: nat_router_channel_sender,
            network_state: HostNetworkState::default(),
            published_names: None,
            dns_relay: LinkLocalDnsRelay::default(),
            #[cfg(windows)]
            routed_address_map: AddressOwnershipMap::default(),
            node_id: None,
            needs_retry: false,
        };
        if let Err(error) = host_reconciler.reconcile_host().await {
            host_reconciler.shut_down(ShutdownReason::Stop).await;
            return Err(error);
        }
        Ok(host_reconciler)
    }

    pub async fn run_reconciliation_loop(&mut self) -> anyhow::Result<()> {
        let mut retry_interval = *RECONCILE_RETRY_INTERVAL_RANGE.start();
        loop {
            tokio::select! {
                () = self.host_network_configurator.change_notifier.notified() => {}
                () = self.shared_state.reconciler_state.wait_for_reconciliation_request() => {}
                () = self.wait_for_gateway_link() => {}
                () = tokio::time::sleep(if self.needs_retry { retry_interval } else { *RECONCILE_RETRY_INTERVAL_RANGE.end() }) => retry_interval = (retry_interval * 2).min(*RECONCILE_RETRY_INTERVAL_RANGE.end()),
            }
            tokio::time::sleep(DEBOUNCE_DELAY).await;
            self.shared_state.reconciler_state.record_round_boundary();
            let reconcile_result = self.reconcile_host().await;
            self.record_subsystem_result(DaemonSubsystem::HostNetwork, reconcile_result);
            self.shared_state.reconciler_state.record_round_boundary();
            if !self.needs_retry {
                retry_interval = *RECONCILE_RETRY_INTERVAL_RANGE.start();
            }
        }
    }

    /// Returns when a change in the links may show that a subnet's gateway is on an unidentified
    /// LAN.
    async fn wait_for_gateway_link(&self) {
        let lan_clashes = self.shared_state.reconciler_state.lan_clashes();
        if !lan_clashes
            .iter()
            .any(|lan_clash| lan_clash.reason == LanClashResolutionReason::UnknownLan)
        {
            return std::future::pending().await;
        }
        loop {
            tokio::time::sleep(SUBNET_GATEWAY_POLL_INTERVAL).await;
            let gateway_links = self
                .shared_state
                .node_handle
                .query_node(|node, _| list_gateway_peer_links(node));
            if gateway_links
                .await
                .is_ok_and(|gateway_links| gateway_links != self.gateway_peer_links)
            {
                return;
            }
        }
    }

    fn record_subsystem_result<T>(
        &mut self,
        warning_subsystem: DaemonSubsystem,
        result: anyhow::Result<T>,
    ) -> Option<T> {
        self.needs_retry |= result.is_err();
        self.shared_state
            .warnings
            .set_from_result(warning_subsystem, result)
    }

    async fn reconcile_host(&mut self) -> anyhow::Result<()> {
        self.needs_retry = false;
        let node_io_status = self.shared_state.node_handle.recreate_missing_io().await?;
        self.record_subsystem_result(
            DaemonSubsystem::Transport,
            node_io_status
                .last_error
                .map_or(Ok(()), |error| Err(error.into())),
        );
        let mut desired_state = self
            .shared_state
            .node_handle
            .query_node(|node, _| DesiredState::from_node(node, node_io_status.interface_name))
            .await?;

        let config = self.shared_state.config_sender.borrow().clone();
        let host_network_state = self
            .host_network_configurator
            .read_network_state(node_io_status.interface_index)
            .await?;
        let host_addresses = list_host_addresses(&host_network_state, &config);

        let nat_router =
            PortMappingRouter::find_default(&host_network_state, desired_state.host_plan.port)
                .filter(|_| config.port_mapping);
        self.nat_router_sender.send_if_modified(|current_router| {
            std::mem::replace(current_router, nat_router) != nat_router
        });

        let ipv6_only_uplink_networks = super::nat64::find_ipv6_only_networks(&host_network_state);
        self.shared_state
            .ipv6_only_host_addresses
            .send_if_modified(|current_ipv6_only_networks| {
                std::mem::replace(
                    current_ipv6_only_networks,
                    ipv6_only_uplink_networks.clone(),
                ) != ipv6_only_uplink_networks
            });

        let Some(interface_index) = node_io_status.interface_index else {
            let required_flows = required_flows::list_required_link_flows(
                desired_state.host_plan.port,
                &config,
                &host_network_state,
            );
            self.shared_state
                .firewall_manager
                .set_requirements(FirewallRequirements {
                    required_flows,
                    ..FirewallRequirements::default()
                });
            self.publish_address_ownership(AddressOwnershipMap::default(), Vec::new());
            self.report_network_state(host_network_state, host_addresses, false);
            return Ok(());
        };
        let node_id = *self.node_id.insert(desired_state.node_id);
        self.shared_state
            .underlay_resolver
            .set_uses_exit_node(desired_state.host_plan.uses_exit_node);

        let lan_preference = self.shared_state.reconciler_state.take_lan_preference();
        let lan_clashes = enforcement::complete_host_plan(
            &self.host_network_configurator,
            &mut desired_state,
            &host_network_state,
            &config,
            &mut self.lan_history,
            lan_preference,
        )
        .await;
        self.publish_address_ownership(desired_state.host_plan.address_map.clone(), lan_clashes);
        self.gateway_peer_links
            .clone_from(&desired_state.gateway_peer_links);
        let save_result = self.lan_history.save();
        self.record_subsystem_result(DaemonSubsystem::LanPreferences, save_result);
        let unreachable_prefixes = self
            .prefix_reachability
            .find_unreachable_served_prefixes(&desired_state.served_prefixes, &host_network_state);
        let has_ipv4_default_route = (host_network_state.default_routes.iter())
            .any(|(_, router)| router.is_none_or(|address| address.is_ipv4()));
        self.shared_state.node_handle.post_to_node(move |node, _| {
            node.set_unreachable_prefixes(unreachable_prefixes);
            node.set_ipv4_default_route(has_ipv4_default_route);
        });
        let packet_filter_state = self.shared_state.packet_filter_state.clone();
        let filter_install_result = enforcement::install_packet_filters(
            packet_filter_state.clone(),
            node_id,
            &mut desired_state.host_plan,
        )
        .await;
        let plan_apply_result = self
            .host_network_configurator
            .apply_plan(node_id, interface_index, &desired_state.host_plan)
            .await;
        #[cfg(windows)]
        let filter_install_result = if plan_apply_result.is_ok() {
            self.routed_address_map = desired_state.host_plan.address_map.clone();
            let marker_path = self.shared_state.directories.wsl_block_marker_path();
            let unblock_result =
                spawn_blocking(move || os::hyper_v::unblock_wsl_traffic(node_id, &marker_path))
                    .await?;
            filter_install_result.and(unblock_result)
        } else {
            filter_install_result
        };
        self.record_subsystem_result(DaemonSubsystem::KillSwitch, filter_install_result);
        let was_interface_reset = plan_apply_result
            .as_ref()
            .map_or(true, |host_apply_result| {
                host_apply_result.was_interface_reset
            });
        self.shared_state
            .firewall_manager
            .set_requirements(FirewallRequirements {
                required_flows: required_flows::list_required_flows(
                    &desired_state,
                    &config,
                    &host_network_state,
                ),
                managing_node_id: (config.open_firewall || os::OPENS_FIREWALL_BY_DEFAULT)
                    .then_some(node_id),
                listen_ports_only: !config.open_firewall,
            });
        self.report_network_state(
            host_network_state.clone(),
            host_addresses,
            was_interface_reset,
        );
        let route_warning = plan_apply_result?.route_warning.map(ErrorReport::new);
        self.shared_state
            .warnings
            .set_error(DaemonSubsystem::Routes, route_warning);

        let gateway_config = os::GatewayConfig {
            tunnel_name: desired_state.interface_name,
            mesh_ranges: desired_state.mesh_ranges,
            served_prefixes: desired_state.served_prefixes,
            site_to_site: config.site_to_site,
            trusted_interfaces: (host_network_state.guest_interfaces.iter())
                .chain(&config.trusted_interfaces)
                .cloned()
                .collect(),
        };
        let forwarding_journal_path = self.shared_state.directories.forwarding_journal_path();
        let ip_forwarding_setup_task = spawn_blocking(move || {
            if gateway_config.served_prefixes.is_empty() {
                os::forwarding::disable_forwarding(
                    &packet_filter_state,
                    node_id,
                    &host_network_state,
                    &forwarding_journal_path,
                )
            } else {
                os::forwarding::enable_forwarding(
                    &packet_filter_state,
                    node_id,
                    &gateway_config,
                    &host_network_state,
                    &forwarding_journal_path,
                )
            }
        });
        self.record_subsystem_result(DaemonSubsystem::Gateway, ip_forwarding_setup_task.await?);
        self.publish_names(desired_state.name_config, was_interface_reset)
            .await
    }

    fn publish_address_ownership(
        &self,
        address_map: AddressOwnershipMap,
        lan_clashes: Vec<LanClash>,
    ) {
        self.shared_state
            .reconciler_state
            .set_lan_clashes(lan_clashes);
        self.shared_state
            .node_handle
            .post_to_node(move |node, _| node.set_address_map(address_map));
    }

    fn report_network_state(
        &mut self,
        host_network_state: HostNetworkState,
        host_addresses: Vec<HostAddress>,
        was_interface_reset: bool,
    ) {
        let previous_network_state = std::mem::replace(&mut self.network_state, host_network_state);
        let HostNetworkState {
            routed_prefixes,
            default_routes,
            local_addresses,
            ..
        } = &self.network_state;
        let routes_changed = *default_routes != previous_network_state.default_routes
            || *routed_prefixes != previous_network_state.routed_prefixes;
        let local_addresses = local_addresses.clone();
        self.shared_state
            .node_handle
            .set_local_interface_addresses(host_addresses);
        self.shared_state
            .node_handle
            .post_to_node(move |node, now| {
                node.set_local_address_ranges(local_addresses);
                if routes_changed {
                    node.handle_network_change(now);
                }
                if was_interface_reset {
                    node.handle_interface_reset(now);
                }
            });
    }

    /// Checks the hosts file and the system resolver, and adds any missing member names. The
    /// function runs in every reconciliation round.
    async fn publish_names(
        &mut self,
        member_name_config: MemberNameConfig,
        was_interface_reset: bool,
    ) -> anyhow::Result<()> {
        let has_ipv6 = os::has_ipv6(&member_name_config.dns_config.interface);
        self.shared_state
            .node_handle
            .post_to_node(move |node, now| node.set_ipv6_enabled(now, has_ipv6));
        let packet_filter_state = &self.shared_state.packet_filter_state;
        let dns_relay_result = self
            .dns_relay
            .reconcile_relay(packet_filter_state, &member_name_config.dns_config)
            .await;
        self.record_subsystem_result(DaemonSubsystem::DnsRelay, dns_relay_result);
        let are_dns_names_registered = if member_name_config.is_enabled() {
            self.shared_state.reconciler_state.name_registration()
                == DnsRegistrationMethod::Resolver
        } else {
            self.shared_state
                .warnings
                .get_warning(DaemonSubsystem::Names)
                .is_none()
        };
        let are_names_unchanged = self
            .published_names
            .replace(member_name_config.clone())
            .as_ref()
            == Some(&member_name_config);
        let is_name_registration_current =
            are_dns_names_registered && are_names_unchanged && !was_interface_reset;
        let directories = self.shared_state.directories.clone();
        let publish_result = spawn_blocking(move || {
            member_name_config.publish_names(&directories, is_name_registration_current)
        })
        .await?;
        let name_registration =
            self.record_subsystem_result(DaemonSubsystem::Names, publish_result);
        self.needs_retry |= matches!(
            name_registration,
            Some(DnsRegistrationMethod::HostsFile(Some(_)))
        );
        self.shared_state
            .reconciler_state
            .set_name_registration(name_registration.unwrap_or_default());
        Ok(())
    }

    pub async fn shut_down(self, shutdown_reason: ShutdownReason) {
        self.shared_state.firewall_manager.stop_managing().await;
        let Some(node_id) = self.node_id else {
            return;
        };
        let directories = &self.shared_state.directories;
        if let Some(name_config) = self
            .published_names
            .as_ref()
            .filter(|_| shutdown_reason != ShutdownReason::Down)
        {
            cleanup::persist_names_in_hosts_file(directories, name_config);
        }
        #[cfg(windows)]
        if shutdown_reason != ShutdownReason::Down {
            let block_result = os::hyper_v::block_wsl_traffic(
                node_id,
                &directories.wsl_block_marker_path(),
                &self.routed_address_map,
            );
            (self.shared_state.warnings).set_from_result(DaemonSubsystem::KillSwitch, block_result);
        }
        let cleanup_result = match shutdown_reason {
            ShutdownReason::Down => {
                let mesh_domain = self
                    .published_names
                    .map(|member_name_config| member_name_config.dns_config.domain);
                cleanup::remove_host_configuration(
                    &self.host_network_configurator,
                    directories,
                    node_id,
                    mesh_domain.as_deref(),
                )
                .await
            }
            ShutdownReason::Stop => {
                cleanup::revert_inbound_host_settings(
                    &self.host_network_configurator,
                    directories,
                    node_id,
                )
                .await
            }
            ShutdownReason::Restart => Ok(()),
        };
        self.shared_state
            .warnings
            .set_from_result(DaemonSubsystem::HostNetwork, cleanup_result);
    }
}
