//! The self-test: a temporary node on a real interface of this machine, linked to a second node
//! inside the process. It opens no socket, so no traffic can leave the machine.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use ipnet::Ipv4Net;

use super::device::{PacketDevice, tun::TunDevice};
use super::event_loop::{self, EventLoop};
use super::handle;
use super::host::reconciler::{HostReconciler, ShutdownReason};
use super::resolver::UnderlayResolver;
use super::shared::{self, SharedDaemonState};
use super::store::directories::NodeDirectories;
use super::transport::receive_buffer::{ReceiveBuffer, ReceivedBatch};
use super::transport::{DatagramTransport, EndpointStateLookup};
use crate::api::config::NodeConfig;
use crate::api::note::OperatingModeNote;
use crate::api::remedy::CommandFormatter;
use crate::api::warning::DaemonSubsystem;
use crate::api::warning::WarningReport;
use crate::ip::offload::{self, OffloadMetadata};
use crate::ip::packet::{self, IpPacketInfo, PROTOCOL_UDP};
use crate::ip::{dns, group_listeners};
use crate::link::{DatagramBatch, Endpoint, HostAddress};
use crate::node::Node;
use crate::os::signals::SignalListener;
use crate::os::{self, clock};
use crate::roster::invite::InvitePrivileges;
use crate::roster::keys::NodeIdentity;
use crate::roster::membership::LocalMembership;
use crate::time::Instant;

pub const SELFTEST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 86, 72);
/// The UDP port on which the self-test's in-process peer echoes datagrams.
pub const ECHO_PORT: u16 = 7;
/// The UDP port to which the self-test's in-process peer sends its echoes of multicast datagrams.
pub const GROUP_ECHO_PORT: u16 = 26_954;
/// The listen port in the config of the two self-test nodes. No socket is bound to this port; it
/// keeps the temporary node's firewall rules distinct from a real node's.
const NOMINAL_LISTEN_PORT: u16 = 26_953;
/// The simulated underlay addresses of the first and the second node.
const UNDERLAY_ADDRESSES: [([u8; 4], u16); 2] = [
    ([192, 0, 2, 1], NOMINAL_LISTEN_PORT),
    ([192, 0, 2, 2], NOMINAL_LISTEN_PORT),
];

/// The description of the self-test network that is passed to the checks.
pub struct SelftestFixture {
    pub interface_name: String,
    pub local_addresses: (Ipv4Addr, Ipv6Addr),
    pub peer_addresses: (Ipv4Addr, Ipv6Addr),
    pub peer_hostname: String,
    /// How member names were registered with the host (`resolver` or `hosts`), or `None` if they
    /// were not.
    pub name_registration_method: Option<&'static str>,
    pub warnings: Vec<String>,
}

fn get_mesh_addresses(node: &Node) -> (Ipv4Addr, Ipv6Addr) {
    (
        node.membership().get_local_member().ipv4,
        node.roster().ipv6_prefix.to_node_address(node.id()),
    )
}

fn create_node_pair(ipv4_range: Ipv4Net) -> anyhow::Result<[Node; 2]> {
    let mut rng = clock::create_rng();
    let mut first_node_membership = LocalMembership::create_network(
        "selftest".parse()?,
        ipv4_range,
        "selftest-first".parse()?,
        &mut rng,
    );
    let second_identity = NodeIdentity::from_seed(rng.generate_secret());
    let member_record = first_node_membership.sign_member_record(
        second_identity.public_keys(),
        "selftest-second".parse()?,
        &InvitePrivileges::default(),
        0,
    );
    first_node_membership
        .roster
        .merge_records(member_record.as_slice());
    let second_membership = LocalMembership {
        roster: first_node_membership
            .roster
            .clone_for_node(second_identity.node_id),
        root_key: None,
        local_identity: second_identity,
        ..first_node_membership.clone()
    };
    let config = NodeConfig {
        listen_port: NOMINAL_LISTEN_PORT,
        // Every interface is ignored, so that the firewall is opened only for the tunnel.
        ignore_interfaces: vec!["*".to_owned()],
        beacons: false,
        port_mapping: false,
        open_firewall: os::HAS_OPEN_FIREWALL,
        multicast_routes: vec![format!("{SELFTEST_GROUP}/32").parse()?],
        ..NodeConfig::default()
    };
    let now = clock::now();
    let [mut first_node, mut second_node] =
        [first_node_membership, second_membership].map(|membership| {
            Node::new(
                now,
                clock::get_wall_time(),
                membership.into(),
                config.clone(),
                NOMINAL_LISTEN_PORT,
                clock::create_rng(),
            )
        });
    first_node.set_resolved_peers(now, &[UNDERLAY_ADDRESSES[1].into()]);
    second_node.set_resolved_peers(now, &[UNDERLAY_ADDRESSES[0].into()]);
    second_node.handle_host_packet(
        now,
        &mut group_listeners::build_membership_report(
            group_listeners::CHANGE_TO_EXCLUDE,
            SELFTEST_GROUP.into(),
        ),
        OffloadMetadata::default(),
    );
    Ok([first_node, second_node])
}

/// Configures the host, runs `run_checks`, and restores the host. Returns the result of the checks,
/// and a warning about anything that could not be restored.
pub fn run_selftest<T: Send + 'static>(
    directories: &NodeDirectories,
    ipv4_range: Ipv4Net,
    run_checks: impl FnOnce(SelftestFixture) -> T + Send + 'static,
) -> anyhow::Result<(T, Option<String>)> {
    let [node, peer_node] = create_node_pair(ipv4_range)?;
    let tun_device: Box<dyn PacketDevice> = Box::new(TunDevice::create_temporary(&node)?);
    let (node_id, mesh_domain) = (node.id(), dns::format_mesh_domain(node.roster()));
    let fixture = SelftestFixture {
        interface_name: tun_device
            .interface_name_and_index()
            .unwrap_or_default()
            .0
            .to_owned(),
        local_addresses: get_mesh_addresses(&node),
        peer_addresses: get_mesh_addresses(&peer_node),
        peer_hostname: format!(
            "{}.{}",
            peer_node.membership().get_local_member().name,
            dns::format_mesh_domain(peer_node.roster())
        ),
        name_registration_method: None,
        warnings: Vec::new(),
    };
    let mio_poll = mio::Poll::new()?;
    let waker = Arc::new(mio::Waker::new(
        mio_poll.registry(),
        event_loop::WAKER_TOKEN,
    )?);
    let (node_handle, node_messages) = handle::create_node_channel(waker.clone());
    let daemon_state = shared::DaemonState::new(
        directories,
        node.config().clone(),
        node_handle,
        UnderlayResolver::default(),
    );
    let in_process_transport = InProcessTransport {
        peer_node,
        pending_datagrams: VecDeque::new(),
    };
    let mut event_loop = EventLoop::new(
        mio_poll,
        waker,
        node,
        tun_device,
        vec![Box::new(in_process_transport)],
        daemon_state.clone(),
    )?;
    let checks_thread = std::thread::spawn(move || {
        let result = os::build_runtime()
            .map_err(Into::into)
            .and_then(|tokio_runtime| {
                tokio_runtime.block_on(set_up_and_check(&daemon_state, fixture, run_checks))
            });
        daemon_state.node_handle.stop_event_loop();
        Ok((
            result?,
            daemon_state
                .warnings
                .get_warning(DaemonSubsystem::HostNetwork)
                .map(|warning| warning.to_string()),
        ))
    });
    let loop_result = event_loop.run(&node_messages);
    drop(node_messages);
    let result = checks_thread
        .join()
        .unwrap_or_else(|panic_payload| std::panic::resume_unwind(panic_payload));
    // A failed set-up leaves the node's traffic blocked on the host, and no later command could
    // find this temporary node to remove the block.
    if result.is_err() {
        super::host::clean_up_node(directories, node_id, Some(&mesh_domain)).ok();
    }
    loop_result.map_err(Into::into).and(result)
}

async fn set_up_and_check<T: Send + 'static>(
    daemon_state: &SharedDaemonState,
    mut fixture: SelftestFixture,
    run_checks: impl FnOnce(SelftestFixture) -> T + Send + 'static,
) -> anyhow::Result<T> {
    // Signals are caught and ignored, because the checks must end before the host is restored.
    let _signals = SignalListener::listen()?;
    let mut host_reconciler = HostReconciler::start_and_reconcile(
        daemon_state.clone(),
        tokio::sync::watch::Sender::default(),
    )
    .await?;
    daemon_state.firewall_manager.reconcile_rules().await;
    fixture.name_registration_method = daemon_state
        .reconciler_state
        .name_registration()
        .method_name();
    let formatter = CommandFormatter::default();
    fixture.warnings = daemon_state
        .warnings
        .list_warnings()
        .into_iter()
        .map(|warning| WarningReport::from(warning).format_with_remedies(&formatter))
        .collect();
    let result = tokio::select! {
        result = tokio::task::spawn_blocking(|| run_checks(fixture)) => result.ok(),
        _ = host_reconciler.run_reconciliation_loop() => None,
    };
    host_reconciler.shut_down(ShutdownReason::Down).await;
    result.context("the checks did not finish")
}

/// An in-memory transport whose remote end is the self-test's in-process peer node.
struct InProcessTransport {
    peer_node: Node,
    pending_datagrams: VecDeque<Vec<u8>>,
}

impl InProcessTransport {
    /// Builds the echo of a UDP packet that the second node has delivered to its host, if the
    /// packet is for `ECHO_PORT`.
    fn build_echo_reply(
        local_mesh_addresses: (Ipv4Addr, Ipv6Addr),
        packet_bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let packet_info = IpPacketInfo::parse(packet_bytes)
            .ok()
            .filter(|packet_info| packet_info.protocol == PROTOCOL_UDP)?;
        let (source_port, _) = packet_info
            .get_ports(packet_bytes)
            .filter(|(_, destination_port)| *destination_port == ECHO_PORT)?;
        let payload = packet_info.get_transport_segment(packet_bytes).get(8..)?;
        let source_ip: IpAddr = if packet_info.source.is_ipv4() {
            local_mesh_addresses.0.into()
        } else {
            local_mesh_addresses.1.into()
        };
        let destination: SocketAddr = if packet_info.destination == SELFTEST_GROUP {
            (SELFTEST_GROUP, GROUP_ECHO_PORT).into()
        } else {
            (packet_info.source, source_port).into()
        };
        packet::build_udp_packet((source_ip, ECHO_PORT).into(), destination, payload)
    }

    fn drain_node_output(&mut self, now: Instant) {
        let local_mesh_addresses = get_mesh_addresses(&self.peer_node);
        let mut echo_replies = Vec::new();
        self.peer_node
            .host_inbox()
            .drain_packets(|packet_bytes, offload_metadata| {
                offload::complete_offloads(
                    packet_bytes,
                    offload_metadata,
                    &mut Vec::new(),
                    |packet| {
                        echo_replies.extend(Self::build_echo_reply(local_mesh_addresses, packet))
                    },
                )
                .ok();
            });
        for mut echo_reply in echo_replies {
            self.peer_node
                .handle_host_packet(now, &mut echo_reply, OffloadMetadata::default());
        }
        self.peer_node
            .datagram_outbox()
            .drain_batches(|datagram_batch| {
                self.pending_datagrams
                    .extend(datagram_batch.datagrams().map(<[u8]>::to_vec))
            });
        while self.peer_node.poll_event().is_some() {}
    }
}

impl DatagramTransport for InProcessTransport {
    fn supports_endpoint(&self, endpoint: Endpoint) -> bool {
        endpoint.remote_address == UNDERLAY_ADDRESSES[1].into()
    }

    fn register_event_sources(
        &mut self,
        _registry: &mio::Registry,
        _first_token: mio::Token,
    ) -> io::Result<()> {
        Ok(())
    }

    fn handle_readiness_event(&mut self, _token_offset: usize) {}

    fn is_readable(&self) -> bool {
        !self.pending_datagrams.is_empty()
    }

    fn receive_datagrams(&mut self, _now: Instant, receive_buffer: &mut ReceiveBuffer) {
        if let Some(datagram) = self.pending_datagrams.pop_front() {
            let datagram_len = datagram.len();
            receive_buffer.get_read_buffer(datagram_len)[..datagram_len].copy_from_slice(&datagram);
            receive_buffer.push_batch(ReceivedBatch {
                source_endpoint: SocketAddr::from(UNDERLAY_ADDRESSES[1]).into(),
                byte_range: 0..datagram_len,
                segment_size: datagram_len,
            });
        }
    }

    fn send(
        &mut self,
        now: Instant,
        datagram_batch: DatagramBatch<&[u8]>,
        _use_gso: bool,
    ) -> usize {
        for datagram in datagram_batch.datagrams() {
            self.peer_node.handle_datagram(
                now,
                SocketAddr::from(UNDERLAY_ADDRESSES[0]).into(),
                &mut datagram.to_vec(),
            );
        }
        self.drain_node_output(now);
        0
    }

    fn next_deadline(&self) -> Instant {
        self.peer_node.wake_at()
    }

    fn poll_connections(&mut self, now: Instant, _endpoint_lookup: &dyn EndpointStateLookup) {
        self.peer_node.handle_timeout(now);
        self.drain_node_output(now);
    }

    fn apply_config_change(
        &mut self,
        _old_config: &NodeConfig,
        _new_config: &NodeConfig,
    ) -> anyhow::Result<()> {
        Ok(())
    }

    fn set_local_interface_addresses(&mut self, _addresses: &[HostAddress]) {}

    fn set_nat64_prefix(&mut self, _nat64: Option<crate::ip::nat64::Nat64Prefix>) {}

    fn reopen_missing_sockets(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn list_active_fallback_modes(&self, _now: Instant) -> Vec<OperatingModeNote> {
        Vec::new()
    }
}
