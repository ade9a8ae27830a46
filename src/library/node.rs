//! A running node, and the thread that drives it.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::device::{create_stopped_error, get_error_kind, send_socket_request};
use super::tcp::{TcpListener, TcpStream};
use super::udp::UdpSocket;
use crate::api::config::NodeConfig;
use crate::api::config::port_forward::RemoteHostPort;
use crate::api::report::MemberReport;
use crate::api::request::CreateInvite;
use crate::api::subscription::EventStream;
use crate::daemon::control::invites;
use crate::daemon::device::PacketDevice;
use crate::daemon::device::userspace::UserspaceDevice;
use crate::daemon::device::userspace::proxy::ConnectError;
use crate::daemon::device::userspace::requests::{SocketRequest, SocketRequestSender};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::{Daemon, DaemonEmbeddingMode, DaemonGuard, UnderlayResolver, transport};
use crate::node::Node as ProtocolNode;
use crate::os::udp::UdpSocketSet;
use crate::units::{Expiry, HumanDuration};

/// The maximum lifetime of an invite. A longer lifetime is reduced to this value, so that the
/// expiry time cannot overflow.
const MAX_INVITE_LIFETIME: Duration = Duration::from_secs(u32::MAX as u64);

/// A member of a network that runs in this process, from a [`NodeBuilder`](crate::NodeBuilder).
///
/// The node has threads of its own, so it relays for other members whether or not the program polls
/// it. Share it between tasks with an [`Arc`](std::sync::Arc).
///
/// Dropping it stops the node and blocks until its state is saved. Its sockets then return errors.
pub struct Node {
    daemon_guard: DaemonGuard,
    socket_request_sender: SocketRequestSender,
    packet_thread: Option<JoinHandle<()>>,
    exit_result_receiver: oneshot::Receiver<anyhow::Result<()>>,
}

/// Converts `error`, and keeps the kind of the I/O error that caused it, if any.
fn to_io_error(error: anyhow::Error) -> io::Error {
    let error_kind = error
        .downcast_ref()
        .map_or(ErrorKind::Other, io::Error::kind);
    io::Error::new(error_kind, format!("{error:#}"))
}

/// Runs a daemon with a userspace device until it stops. `request_channel_publisher` receives that
/// device's request channel.
fn run_embedded_daemon(
    directories: &NodeDirectories,
    request_channel_publisher: &watch::Sender<Option<SocketRequestSender>>,
    ready_sender: oneshot::Sender<DaemonGuard>,
) -> anyhow::Result<()> {
    let create_packet_device =
        |protocol_node: &ProtocolNode| -> anyhow::Result<Box<dyn PacketDevice>> {
            anyhow::ensure!(
                !protocol_node.config().tun,
                "the library runs a node with no interface, so {} must have `tun = false`",
                directories.config_file_path().display()
            );
            let userspace_device = UserspaceDevice::from_node(protocol_node)?;
            request_channel_publisher.send_replace(Some(userspace_device.request_sender().clone()));
            Ok(Box::new(userspace_device))
        };
    let create_transports = |config: &NodeConfig, resolver: &UnderlayResolver| {
        let udp_socket_set = UdpSocketSet::listen(config.listen_port, config.offloads)?;
        Ok(transport::create_transports(
            udp_socket_set,
            config,
            resolver,
        ))
    };
    Daemon::start(directories, create_packet_device, create_transports)?
        .run(DaemonEmbeddingMode::Embedded { ready_sender })?;
    Ok(())
}

async fn wait_for_node_exit(
    exit_result_receiver: &mut oneshot::Receiver<anyhow::Result<()>>,
) -> io::Result<()> {
    match exit_result_receiver.await {
        Ok(result) => result.map_err(to_io_error),
        Err(_) => Err(io::Error::other("the node's thread panicked")),
    }
}

impl Node {
    /// Starts a node's thread, which first calls the blocking function `prepare_directories`.
    pub(super) async fn spawn_packet_thread(
        prepare_directories: impl FnOnce() -> anyhow::Result<NodeDirectories> + Send + 'static,
    ) -> io::Result<Self> {
        let (ready_sender, ready_receiver) = oneshot::channel();
        let (device_sender, device_receiver) = watch::channel(None);
        let (exit_sender, mut exit_result_receiver) = oneshot::channel();
        let thread_body = move || {
            let result = prepare_directories().and_then(|directories| {
                run_embedded_daemon(&directories, &device_sender, ready_sender)
            });
            let _ = exit_sender.send(result);
        };
        let thread_builder = std::thread::Builder::new().name("hopvine".to_owned());
        let packet_thread = Some(thread_builder.spawn(thread_body)?);
        let Ok(daemon_guard) = ready_receiver.await else {
            wait_for_node_exit(&mut exit_result_receiver).await?;
            return Err(create_stopped_error());
        };
        let socket_request_sender = device_receiver.borrow().clone();
        Ok(Self {
            daemon_guard,
            socket_request_sender: socket_request_sender.ok_or_else(create_stopped_error)?,
            packet_thread,
            exit_result_receiver,
        })
    }

    /// Stops the node and saves its state, without blocking as dropping it does. Returns the error
    /// that stopped the node earlier, if there was one.
    pub async fn stop(mut self) -> io::Result<()> {
        self.daemon_guard.shared_state.node_handle.stop_event_loop();
        wait_for_node_exit(&mut self.exit_result_receiver).await
    }

    async fn query_protocol_node<T: Send + 'static>(
        &self,
        query_callback: impl FnOnce(&mut ProtocolNode, crate::time::Instant) -> T + Send + 'static,
    ) -> io::Result<T> {
        let result = self
            .daemon_guard
            .shared_state
            .node_handle
            .query_node(query_callback)
            .await;
        result.map_err(|_| create_stopped_error())
    }

    /// Returns this node's name, addresses and role.
    pub async fn get_local_member(&self) -> io::Result<MemberReport> {
        let find_member = |protocol_node: &mut ProtocolNode, now| {
            let address = protocol_node
                .roster()
                .ipv6_prefix
                .to_node_address(protocol_node.id());
            protocol_node.take_snapshot(now).members.remove(&address)
        };
        let member = self.query_protocol_node(find_member).await?;
        member.ok_or_else(|| io::Error::other("this node is no longer in the roster"))
    }

    /// Returns the network's members, including this node and those that are offline or revoked.
    pub async fn list_members(&self) -> io::Result<Vec<MemberReport>> {
        self.query_protocol_node(|protocol_node, now| {
            protocol_node
                .take_snapshot(now)
                .members
                .into_values()
                .collect()
        })
        .await
    }

    /// Creates an invite with which `use_count` machines can join within `invite_lifetime`. This
    /// node must be an admin, and must be running when they join.
    pub async fn create_invite(
        &self,
        use_count: u32,
        invite_lifetime: Duration,
    ) -> io::Result<String> {
        if use_count == 0 || invite_lifetime.is_zero() {
            let error_message = "an invite's use_count and lifetime must be greater than zero";
            return Err(io::Error::new(ErrorKind::InvalidInput, error_message));
        }
        let api_request = CreateInvite {
            uses: NonZeroU32::new(use_count),
            lifetime: Some(Expiry::After(HumanDuration(
                invite_lifetime.min(MAX_INVITE_LIFETIME),
            ))),
            ..CreateInvite::default()
        };
        let result =
            invites::create_invite(&self.daemon_guard.shared_state, api_request, None).await;
        Ok(result.map_err(to_io_error)?.invite)
    }

    /// Subscribes to the node's events. The stream first describes the current state, and then each
    /// change.
    pub fn subscribe_to_events(&self) -> EventStream {
        self.daemon_guard
            .shared_state
            .event_publisher
            .subscribe_to_events()
    }

    /// Returns the addresses of `hostname`, IPv4 first. `hostname` is a member's name such as `ben`
    /// or `ben.home.internal`, or any DNS name if the node uses an exit node.
    pub async fn resolve_host(&self, hostname: &str) -> io::Result<Vec<IpAddr>> {
        let build_request = |reply_sender| SocketRequest::Resolve {
            hostname: hostname.to_owned(),
            reply_sender,
        };
        let result = send_socket_request(&self.socket_request_sender, build_request).await?;
        result.map_err(|error| {
            let error_kind = get_error_kind(ConnectError::Lookup(error));
            io::Error::new(error_kind, format!("cannot resolve {hostname:?}: {error}"))
        })
    }

    /// Connects to `address`, which is `HOST:PORT`. The host is an IP address, with IPv6 in
    /// brackets, or a name as for [`resolve_host`](Self::resolve_host). It times out after 20 s.
    pub async fn connect_tcp(&self, address: &str) -> io::Result<TcpStream> {
        let target_host_port = RemoteHostPort::parse(address, None).ok_or_else(|| {
            let error_message = format!("address {address:?} is not HOST:PORT, such as \"ben:80\"");
            io::Error::new(ErrorKind::InvalidInput, error_message)
        })?;
        TcpStream::connect(&self.socket_request_sender, target_host_port).await
    }

    /// Listens for TCP connections on `port`, or on an ephemeral port if it is 0. The node's ports
    /// are independent of the host's, and none is privileged.
    pub async fn bind_tcp(&self, port: u16) -> io::Result<TcpListener> {
        TcpListener::bind(&self.socket_request_sender, port).await
    }

    /// Binds a UDP socket to `port`, or to an ephemeral port if it is 0.
    pub async fn bind_udp(&self, port: u16) -> io::Result<UdpSocket> {
        UdpSocket::bind(&self.socket_request_sender, port).await
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.daemon_guard.shared_state.node_handle.stop_event_loop();
        if let Some(packet_thread) = self.packet_thread.take() {
            packet_thread.join().ok();
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "Node({:?})",
            self.daemon_guard.shared_state.directories.state_directory
        )
    }
}
