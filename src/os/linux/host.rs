//! Manages the host's network interfaces over netlink: reads their state, monitors changes, and
//! configures Hopvine's own interface.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use anyhow::Context;
use futures_util::TryStreamExt;
use ipnet::IpNet;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use rtnetlink::packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage,
};
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage};
use rtnetlink::{Handle, LinkUnspec};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::link_speed;
use super::monitor::NetlinkMonitor;
use super::tcx::TcxFilters;
use super::wifi::Nl80211Client;
use super::{neighbours, routes, rules, set_sysctl, tc};
use crate::os::{ApplyResult, HostInterface, HostNetworkState, HostPlan};
use crate::wire::NodeId;
use crate::wire::frame::TUNNEL_MTU;

const TC_FILTER_UNSUPPORTED_WARNING: &str = "the kernel refuses tc filters (CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF), so a socket bound to an interface can bypass the exit node after a firewall reload";

pub struct HostNetwork {
    netlink: Handle,
    netlink_monitor: NetlinkMonitor,
    tcx_filters: TcxFilters,
    /// Notified when an interface, address, route or rule changes, or when the machine resumes from
    /// suspend.
    pub change_notifier: Arc<Notify>,
}

impl HostNetwork {
    /// Opens netlink and starts the tasks that monitor network changes. The caller must be running
    /// on a tokio runtime.
    pub fn connect() -> anyhow::Result<Self> {
        // With strict checking, available since Linux 4.20, the kernel filters route dumps.
        let (connection, netlink, _) = rtnetlink::new_connection_with_strict_check()
            .or_else(|_| rtnetlink::new_connection())
            .context("cannot open netlink")?;
        let change_notifier = Arc::new(Notify::new());
        let netlink_monitor =
            NetlinkMonitor::start(change_notifier.clone()).context("cannot open netlink")?;
        tokio::spawn(connection);
        tokio::spawn(watch_for_resume(change_notifier.clone()));
        tokio::spawn(super::settings_watch::watch_resolver_files(
            change_notifier.clone(),
        ));
        Ok(Self {
            netlink,
            netlink_monitor,
            tcx_filters: TcxFilters::default(),
            change_notifier,
        })
    }

    /// Returns the link-layer address of each responsive router in `interface_router_pairs`, which
    /// holds pairs of interface index and IP address. A later change to a router's neighbour entry
    /// notifies `change_notifier`.
    pub async fn resolve_routers(
        &self,
        interface_router_pairs: &BTreeSet<(u32, IpAddr)>,
    ) -> BTreeMap<(u32, IpAddr), Vec<u8>> {
        let addresses = interface_router_pairs.iter().map(|(_, address)| *address);
        self.netlink_monitor.watch_routers(addresses.collect());
        let resolve_router_mac = async |&(interface_index, router_address): &(u32, IpAddr)| {
            let link_layer_address = neighbours::resolve_link_layer_address(
                &self.netlink,
                interface_index,
                router_address,
            )
            .await?;
            Some(((interface_index, router_address), link_layer_address))
        };
        let resolved_routers =
            futures_util::future::join_all(interface_router_pairs.iter().map(resolve_router_mac))
                .await;
        resolved_routers.into_iter().flatten().collect()
    }

    /// Makes the tc filters match `host_plan`. `tunnel_index` is the index of the node's tunnel
    /// interface.
    async fn apply_tc_filters(
        &self,
        node_id: NodeId,
        tunnel_index: Option<u32>,
        host_plan: &HostPlan,
    ) -> anyhow::Result<()> {
        let link_messages: Vec<LinkMessage> =
            self.netlink.link().dump().execute().try_collect().await?;
        let to_tc_link = |link_message: &LinkMessage| {
            let interface_name = get_link_name(link_message)?;
            let is_tunnel = Some(link_message.header.index) == tunnel_index
                || interface_name == host_plan.tunnel_name
                || interface_name.starts_with("hopvine");
            // A port of a bridge or bond needs no filter, because the host's own packets pass
            // through its controller interface.
            let is_bridge_or_bond_port =
                link_message
                    .attributes
                    .iter()
                    .any(|link_attribute| match link_attribute {
                        LinkAttribute::Controller(controller_index) => {
                            link_messages.iter().any(|controller_interface| {
                                controller_interface.header.index == *controller_index
                                    && get_link_kind(controller_interface) != Some(&InfoKind::Vrf)
                            })
                        }
                        _ => false,
                    });
            // A container interface is filtered only by nftables, because container networking
            // software manages the qdiscs of its many interfaces itself.
            let is_filtered_by_nftables_only = host_plan.anti_spoof_filter_error.is_none()
                && host_plan.trusted_interfaces.contains(&interface_name)
                && is_guest_interface(link_message, &link_messages);
            let should_skip_interface = host_plan.mesh.mesh_ranges.is_empty()
                || link_message.header.flags.contains(LinkFlags::Loopback)
                || is_tunnel
                || is_bridge_or_bond_port
                || is_filtered_by_nftables_only;
            let mac_address =
                link_message
                    .attributes
                    .iter()
                    .find_map(|link_attribute| match link_attribute {
                        LinkAttribute::Address(address) => address.as_slice().try_into().ok(),
                        _ => None,
                    });
            Some(tc::TcLink {
                index: link_message.header.index,
                name: interface_name,
                ethernet_address: mac_address
                    .filter(|_| link_message.header.link_layer_type == LinkLayerType::Ether),
                is_filtered: !should_skip_interface,
            })
        };
        let tc_links: Vec<tc::TcLink> = link_messages.iter().filter_map(to_tc_link).collect();
        tc::reconcile_tc_filters(
            &self.netlink,
            &self.tcx_filters,
            node_id,
            host_plan,
            &tc_links,
        )
        .await
    }

    pub async fn read_network_state(
        &self,
        tunnel_index: Option<u32>,
    ) -> anyhow::Result<HostNetworkState> {
        let address_messages: Vec<AddressMessage> = self
            .netlink
            .address()
            .dump()
            .execute()
            .try_collect()
            .await?;
        let link_messages: Vec<LinkMessage> =
            self.netlink.link().dump().execute().try_collect().await?;
        let nl80211_client = Nl80211Client::connect();
        let to_host_interface = |link_message: &LinkMessage| {
            let interface_index = link_message.header.index;
            let link_flags = link_message.header.flags;
            let interface_name = get_link_name(link_message)?;
            let is_operational = link_flags.contains(LinkFlags::Up | LinkFlags::LowerUp)
                && !link_flags.contains(LinkFlags::Loopback);
            let is_usable_address = |address: &&AddressMessage| {
                address.header.index == interface_index
                    && !address
                        .header
                        .flags
                        .intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::DadFailed)
            };
            if !is_operational || Some(interface_index) == tunnel_index {
                return None;
            }
            let wifi_bitrate = nl80211_client
                .as_ref()
                .and_then(|nl80211_client| nl80211_client.query_bitrate(interface_index));
            Some(HostInterface {
                index: interface_index,
                speed: wifi_bitrate
                    .or_else(|| link_speed::read_link_speed(&interface_name))
                    .unwrap_or(0),
                name: interface_name,
                supports_broadcast: link_flags.contains(LinkFlags::Broadcast),
                addresses: address_messages
                    .iter()
                    .filter(is_usable_address)
                    .filter_map(get_address_network)
                    .collect(),
            })
        };
        let host_routing_rules = rules::read_host_rules(&self.netlink).await;
        self.netlink_monitor
            .watch_tables(&host_routing_rules.tables);
        let mut host_network_state =
            routes::read_network_state(&self.netlink, &host_routing_rules.tables, tunnel_index)
                .await?;
        host_network_state.other_vpn_marks = host_routing_rules.fwmarks;
        host_network_state.interfaces =
            link_messages.iter().filter_map(to_host_interface).collect();
        let is_stopped_tunnel = |link_message: &&LinkMessage| {
            Some(link_message.header.index) != tunnel_index
                && !link_message.header.flags.contains(LinkFlags::LowerUp)
                && get_link_name(link_message)
                    .is_some_and(|interface_name| interface_name.starts_with("hopvine"))
        };
        for link_message in link_messages.iter().filter(is_stopped_tunnel) {
            let assigned_addresses = address_messages
                .iter()
                .filter(|address| address.header.index == link_message.header.index);
            host_network_state
                .stopped_node_addresses
                .extend(assigned_addresses.filter_map(get_address_network));
        }
        let is_uplink = |link_message: &LinkMessage| {
            host_network_state
                .default_routes
                .iter()
                .any(|(interface_index, _)| *interface_index == link_message.header.index)
        };
        let guest_interface_links = link_messages.iter().filter(|link_message| {
            is_guest_interface(link_message, &link_messages) && !is_uplink(link_message)
        });
        host_network_state.guest_interfaces =
            guest_interface_links.filter_map(get_link_name).collect();
        Ok(host_network_state)
    }

    /// Replaces the interface's default qdisc with `noqueue`. The interface accepts every packet
    /// immediately, so a qdisc only adds latency. If the kernel rejects the change, the default
    /// qdisc remains.
    async fn set_noqueue_qdisc(&self, interface_index: u32) {
        // The default qdisc has no handle. A root qdisc with a handle was configured explicitly,
        // and is left in place.
        let is_custom_root_qdisc = |qdisc_message: &TcMessage| {
            (qdisc_message.header.index, qdisc_message.header.parent)
                == (interface_index as i32, TcHandle::ROOT)
                && qdisc_message.header.handle != TcHandle::UNSPEC
        };
        let existing_qdiscs: Result<Vec<_>, _> =
            self.netlink.qdisc().dump().execute().try_collect().await;
        if existing_qdiscs.map_or(true, |qdisc_messages| {
            qdisc_messages.iter().any(is_custom_root_qdisc)
        }) {
            return;
        }
        let mut noqueue_qdisc = TcMessage::with_index(interface_index as i32);
        noqueue_qdisc.header.parent = TcHandle::ROOT;
        noqueue_qdisc
            .attributes
            .push(TcAttribute::Kind("noqueue".to_owned()));
        self.netlink.qdisc().add(noqueue_qdisc).execute().await.ok();
    }

    /// Makes the host's network configuration match `host_plan`, changing only what differs.
    pub async fn apply_plan(
        &self,
        node_id: NodeId,
        interface_index: u32,
        host_plan: &HostPlan,
    ) -> anyhow::Result<ApplyResult> {
        let link_message = self
            .netlink
            .link()
            .dump()
            .match_ifindex(interface_index)
            .execute()
            .try_next()
            .await?
            .context("the tunnel interface no longer exists")?;
        let interface_name = get_link_name(&link_message).unwrap_or_default();
        // The tc filters are installed before the addresses that they protect.
        let tc_filter_result = self
            .apply_tc_filters(node_id, Some(interface_index), host_plan)
            .await;
        if let (Err(tc_error), Some(nftables_error)) =
            (&tc_filter_result, &host_plan.anti_spoof_filter_error)
        {
            routes::reconcile_routes(&self.netlink, node_id, None, host_plan).await?;
            self.remove_addresses(interface_index).await?;
            anyhow::bail!(
                "{interface_name} gets no addresses, as no packet filter can keep them to the tunnel. {tc_error:#}; {nftables_error}"
            );
        }
        let filter_warning = tc_filter_result
            .inspect_err(|error| tracing::debug!("only nftables filters packets: {error:#}"))
            .err()
            .and(
                host_plan
                    .uses_exit_node
                    .then_some(TC_FILTER_UNSUPPORTED_WARNING),
            );
        let is_interface_configured = link_message
            .header
            .flags
            .contains(LinkFlags::Up | LinkFlags::Multicast | LinkFlags::NoArp)
            && link_message
                .attributes
                .contains(&LinkAttribute::Mtu(TUNNEL_MTU as u32));
        if !is_interface_configured {
            // Disable address autoconfiguration: the link-local address must be the node's own,
            // because peers check it. A container may forbid these settings, and works without
            // them.
            for (sysctl_name, sysctl_value) in [
                ("addr_gen_mode", "1"),
                ("accept_ra", "0"),
                ("router_solicitations", "0"),
            ] {
                set_sysctl(
                    &format!("net/ipv6/conf/{interface_name}/{sysctl_name}"),
                    sysctl_value,
                )
                .ok();
            }
            // Use loose reverse-path filtering: the node validates sources itself, and a strict
            // filter would drop a gateway's responses.
            set_sysctl(&format!("net/ipv4/conf/{interface_name}/rp_filter"), "2").ok();
            self.set_noqueue_qdisc(interface_index).await;
            // On a TAP, the kernel would queue a flow's first packets during ARP or NDP, and that queue
            // can drop or reorder them. The node ignores a frame's destination address.
            let netlink_link_message = LinkUnspec::new_with_ifindex(interface_index)
                .mtu(TUNNEL_MTU as u32)
                .arp(false)
                .multicast(true)
                .up()
                .build();
            self.netlink
                .link()
                .set(netlink_link_message)
                .execute()
                .await
                .context("cannot bring the interface up")?;
        }
        let has_ipv6 = super::has_ipv6(&interface_name);
        let addresses_changed = self
            .apply_addresses(interface_index, host_plan, has_ipv6)
            .await
            .context("cannot set the interface's addresses")?;
        // The kernel adds a new address's local route asynchronously.
        if has_ipv6 && is_interface_configured && !addresses_changed {
            routes::restore_local_routes(&self.netlink, interface_index, host_plan)
                .await
                .context("cannot restore the local routes")?;
        }
        let route_warning = routes::reconcile_routes(
            &self.netlink,
            node_id,
            Some((interface_index, has_ipv6)),
            host_plan,
        )
        .await
        .context("cannot set the routes")?;
        Ok(ApplyResult {
            was_interface_reset: !is_interface_configured || addresses_changed,
            route_warning: route_warning.or(filter_warning),
        })
    }

    /// Removes the tunnel's routes, leaving only the routes and filters that reject the traffic
    /// that `host_plan` would send into the tunnel. If `host_plan` is empty, all routes and filters
    /// are removed.
    pub async fn withdraw_routes(
        &self,
        node_id: NodeId,
        host_plan: &HostPlan,
    ) -> anyhow::Result<()> {
        let tc_filter_result = self.apply_tc_filters(node_id, None, host_plan).await;
        let route_warning =
            routes::reconcile_routes(&self.netlink, node_id, None, host_plan).await?;
        match tc_filter_result {
            // A tc filter that could not be removed would keep dropping the host's traffic.
            Err(error) if host_plan.mesh.mesh_ranges.is_empty() => return Err(error),
            Err(error) => tracing::warn!("{error:#}"),
            Ok(()) => {}
        }
        route_warning.map_or(Ok(()), |warning_message| {
            Err(anyhow::Error::msg(warning_message))
        })
    }

    async fn remove_addresses(&self, interface_index: u32) -> anyhow::Result<()> {
        let dump_request = self.netlink.address().dump().match_ifindex(interface_index);
        for address in dump_request.execute().try_collect::<Vec<_>>().await? {
            self.netlink.address().del(address).execute().await?;
        }
        Ok(())
    }

    async fn apply_addresses(
        &self,
        interface_index: u32,
        host_plan: &HostPlan,
        has_ipv6: bool,
    ) -> anyhow::Result<bool> {
        let existing_addresses: Vec<AddressMessage> = self
            .netlink
            .address()
            .dump()
            .match_ifindex(interface_index)
            .execute()
            .try_collect()
            .await?;
        let mut have_addresses_changed = false;
        // An address is removed only if it is inside the mesh's ranges and not in `host_plan`.
        // Addresses outside those ranges were added by the user.
        let is_address_unplanned = |address_with_prefix: IpNet| {
            !host_plan.addresses.contains(&address_with_prefix)
                && host_plan.addresses.iter().any(|planned_interface_prefix| {
                    planned_interface_prefix.contains(&address_with_prefix.addr())
                })
        };
        for unplanned_address in existing_addresses
            .iter()
            .filter(|address| get_address_network(address).is_some_and(is_address_unplanned))
        {
            self.netlink
                .address()
                .del(unplanned_address.clone())
                .execute()
                .await?;
            have_addresses_changed = true;
        }
        let is_address_missing = |address_with_prefix: &&IpNet| {
            !existing_addresses
                .iter()
                .any(|address| get_address_network(address) == Some(**address_with_prefix))
        };
        for address_with_prefix in host_plan
            .addresses
            .iter()
            .filter(is_address_missing)
            .filter(|address_with_prefix| has_ipv6 || address_with_prefix.addr().is_ipv4())
        {
            let mut netlink_request = self.netlink.address().replace_ip(
                interface_index,
                address_with_prefix.addr(),
                address_with_prefix.prefix_len(),
            );
            let address_attributes = &mut netlink_request.message_mut().attributes;
            address_attributes.retain(|address_attribute| {
                !matches!(address_attribute, AddressAttribute::Broadcast(_))
            });
            address_attributes.extend(
                host_plan
                    .broadcast_address
                    .filter(|_| address_with_prefix.addr().is_ipv4())
                    .map(AddressAttribute::Broadcast),
            );
            // The IPv4 range gets no automatic prefix route. `host_plan` supplies that route,
            // because an overlapping LAN may take precedence.
            address_attributes.push(AddressAttribute::Flags(
                if address_with_prefix.addr().is_ipv4() {
                    AddressFlags::NoPrefixRoute
                } else {
                    AddressFlags::NoDad
                },
            ));
            netlink_request.execute().await?;
            have_addresses_changed = true;
        }
        Ok(have_addresses_changed)
    }
}

/// Returns whether `link_message` leads to containers or virtual machines: it is a bridge with only
/// veth or tun ports, as Docker, Podman and libvirt create, or a veth of software that routes to
/// each container. Being a veth is not sufficient, because inside a container the uplink is a veth
/// too.
fn is_guest_interface(link_message: &LinkMessage, link_messages: &[LinkMessage]) -> bool {
    /// The interface name prefixes of Calico, Cilium and systemd-nspawn.
    const CONTAINER_VETH_PREFIXES: [&str; 3] = ["cali", "lxc", "ve-"];
    let is_bridge_port = |port_link: &&LinkMessage| {
        port_link
            .attributes
            .contains(&LinkAttribute::Controller(link_message.header.index))
    };
    match get_link_kind(link_message) {
        Some(InfoKind::Bridge) => link_messages
            .iter()
            .filter(is_bridge_port)
            .all(|port_link| {
                matches!(
                    get_link_kind(port_link),
                    Some(InfoKind::Veth | InfoKind::Tun)
                )
            }),
        Some(InfoKind::Veth) => get_link_name(link_message).is_some_and(|interface_name| {
            CONTAINER_VETH_PREFIXES
                .iter()
                .any(|name_prefix| interface_name.starts_with(name_prefix))
        }),
        _ => false,
    }
}

fn get_link_kind(link_message: &LinkMessage) -> Option<&InfoKind> {
    let link_info_attributes =
        link_message
            .attributes
            .iter()
            .find_map(|link_attribute| match link_attribute {
                LinkAttribute::LinkInfo(link_infos) => Some(link_infos),
                _ => None,
            });
    link_info_attributes?
        .iter()
        .find_map(|link_info_attribute| match link_info_attribute {
            LinkInfo::Kind(link_kind) => Some(link_kind),
            _ => None,
        })
}

fn get_link_name(link_message: &LinkMessage) -> Option<String> {
    link_message
        .attributes
        .iter()
        .find_map(|link_attribute| match link_attribute {
            LinkAttribute::IfName(interface_name) => Some(interface_name.clone()),
            _ => None,
        })
}

fn get_address_network(address: &AddressMessage) -> Option<IpNet> {
    let find_address_attribute = |use_local_attribute: bool| {
        address.attributes.iter().find_map(|address_attribute| {
            match (address_attribute, use_local_attribute) {
                (AddressAttribute::Local(address), true)
                | (AddressAttribute::Address(address), false) => Some(*address),
                _ => None::<IpAddr>,
            }
        })
    };
    IpNet::new(
        find_address_attribute(true).or(find_address_attribute(false))?,
        address.header.prefix_len,
    )
    .ok()
}

/// Notifies `change_notifier` when the machine resumes from suspend. Resume is detected with a
/// timerfd that the kernel cancels whenever the wall clock jumps.
async fn watch_for_resume(change_notifier: Arc<Notify>) -> anyhow::Result<()> {
    let wall_clock_timer = TimerFd::new(
        ClockId::CLOCK_REALTIME,
        TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
    )?;
    let far_future = Expiration::OneShot(nix::sys::time::TimeSpec::new(i32::MAX.into(), 0));
    wall_clock_timer.set(
        far_future,
        TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET,
    )?;
    let timer_fd: OwnedFd = wall_clock_timer.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
    let async_fd = unsafe { AsyncFd::register(timer_fd) }?;
    loop {
        async_fd.readable().await?.clear_ready();
        nix::unistd::read(&wall_clock_timer, &mut [0; 8]).ok();
        change_notifier.notify_one();
    }
}
