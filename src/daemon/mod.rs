//! The driver that runs a `Node` on a real host. One thread handles packets, and a second thread
//! runs all slow work on tokio. A process may run several daemons.

mod background;
pub mod control;
pub mod device;
pub mod enrol;
mod event_loop;
mod handle;
pub mod host;
pub mod http;
pub mod log;
mod metrics;
pub mod operations;
mod resolver;
mod restart;
mod resume;
pub mod selftest;
pub mod shared;
pub mod standby;
pub mod store;
pub mod transport;
mod uplink;
mod warnings;
pub mod wifi;

use anyhow::Context;

use crate::api::config::NodeConfig;
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::Remedy;
use crate::api::warning::DaemonSubsystem;
use crate::api::warning::Warning;
use crate::node::Node;
use crate::os::udp::UdpSocketSet;
use crate::os::{self, clock};
use crate::time::{Duration, millis};

pub use background::{DaemonEmbeddingMode, DaemonGuard};
use device::PacketDevice;
use event_loop::EventLoop;
pub use resolver::UnderlayResolver;
use store::directories::{NodeDirectories, StateLock};
use store::{StateStore, last_good_config, streams};
use transport::DatagramTransport;

/// The interval at which a daemon with no network checks its directory for a membership.
const STORED_MEMBERSHIP_POLL_INTERVAL: Duration = millis(200);

/// Checks the daemon's prerequisites and binds its sockets, so that a command can fail before it
/// has changed anything.
pub fn run_preflight_checks(config: &NodeConfig) -> anyhow::Result<UdpSocketSet> {
    os::process::check_descriptor_limit()?;
    check_device_prerequisites(config)?;
    UdpSocketSet::listen(config.listen_port, config.offloads)
}

fn check_device_prerequisites(config: &NodeConfig) -> anyhow::Result<()> {
    if !config.tun {
        return Ok(());
    }
    os::privileges::check_privileges()
        .map_err(|error| {
            let error_report = ErrorReport::from_error(&error);
            anyhow::Error::from(error_report.with_code(ErrorCode::PermissionDenied))
        })
        .and_then(|()| os::tun::check_tun_available())
        .map_err(|error| {
            ErrorReport::from_error(&error)
                .with_remedy(Remedy::run_without_interface())
                .into()
        })
}

/// What the process does after the node has stopped.
pub enum PostStopAction {
    Exit,
    /// The operator stopped the node, and the process enters standby. Closing this control
    /// connection notifies the operator that the node has stopped.
    Standby(os::control::DetachedConnection),
    Exec(std::path::PathBuf),
}

/// Runs the daemon until a signal, `hopvine down` or `hopvine restart`.
pub fn run_daemon(directories: &NodeDirectories) -> anyhow::Result<()> {
    loop {
        match start_standalone_daemon(directories)?.run(DaemonEmbeddingMode::Standalone)? {
            PostStopAction::Exit => return Ok(()),
            PostStopAction::Standby(operator_connection) => {
                if standby::wait_for_standby_request(directories, || drop(operator_connection))?
                    == standby::StandbyDaemonRequest::Exit
                {
                    return Ok(());
                }
            }
            PostStopAction::Exec(program_path) => {
                return Err(os::process::exec(&program_path))
                    .with_context(|| format!("cannot execute {}", program_path.display()));
            }
        }
    }
}

fn start_standalone_daemon(directories: &NodeDirectories) -> anyhow::Result<Daemon<'_>> {
    StateStore::new(directories).require_membership()?;
    // Missing privileges are reported first, because taking the lock would fail for the same reason
    // with a less clear error.
    last_good_config::try_config_with_fallback(directories, |config| {
        check_device_prerequisites(&config)
    })?;
    let create_packet_device = |node: &Node| {
        let packet_device = device::create_device(node)?;
        if !node.config().tun {
            host::remove_stale_interface_state(directories, node)?;
        }
        Ok(packet_device)
    };
    let create_transports = |config: &NodeConfig, resolver: &UnderlayResolver| {
        Ok(transport::create_transports(
            run_preflight_checks(config)?,
            config,
            resolver,
        ))
    };
    Daemon::start(directories, create_packet_device, create_transports)
}

type TransportList = Vec<Box<dyn DatagramTransport>>;
type DeviceFactory<'a> = dyn Fn(&Node) -> anyhow::Result<Box<dyn PacketDevice>> + 'a;
type TransportFactory<'a> =
    dyn Fn(&NodeConfig, &UnderlayResolver) -> anyhow::Result<TransportList> + 'a;

/// One node's driver, from its start until it stops.
pub struct Daemon<'a> {
    directories: &'a NodeDirectories,
    create_device: Box<DeviceFactory<'a>>,
    create_transports: Box<TransportFactory<'a>>,
    underlay_resolver: UnderlayResolver,
    /// The opened node, or `None` if the directories held no membership when the daemon started.
    open_node: Option<EventLoopReadyNode>,
}

/// A node with its device and transports, before its event loop runs.
struct EventLoopReadyNode {
    state_lock: StateLock,
    node: Node,
    packet_device: Box<dyn PacketDevice>,
    datagram_transports: TransportList,
    state_warning: Option<Warning>,
    config_warning: Option<Warning>,
}

impl<'a> Daemon<'a> {
    /// Opens the node in `directories`, with the device and the transports that the factories
    /// create. If there is no membership yet, [`run`](Self::run) opens the node once a membership
    /// is stored.
    pub fn start(
        directories: &'a NodeDirectories,
        create_packet_device: impl Fn(&Node) -> anyhow::Result<Box<dyn PacketDevice>> + 'a,
        create_transports: impl Fn(&NodeConfig, &UnderlayResolver) -> anyhow::Result<TransportList> + 'a,
    ) -> anyhow::Result<Self> {
        let mut daemon = Self {
            directories,
            create_device: Box::new(create_packet_device),
            create_transports: Box::new(create_transports),
            underlay_resolver: UnderlayResolver::default(),
            open_node: None,
        };
        if StateStore::new(directories).has_identity_file() {
            daemon.open_node = Some(daemon.open_node(directories.lock_state()?)?);
        }
        Ok(daemon)
    }

    /// Performs every start-up step that an invalid setting can cause to fail, with the last good
    /// config as the fallback.
    fn open_node(&self, state_lock: StateLock) -> anyhow::Result<EventLoopReadyNode> {
        let directories = self.directories;
        let mut state_warning = None;
        let open_with_config = |config: NodeConfig| {
            let datagram_transports = (self.create_transports)(&config, &self.underlay_resolver)?;
            let (persisted_state, warning) = StateStore::new(directories).load_state()?;
            state_warning = state_warning.take().or(warning);
            config
                .validate_against_roster(&persisted_state.membership.roster)
                .with_context(|| directories.config_file_path().display().to_string())?;
            let udp_port = datagram_transports
                .iter()
                .find_map(|datagram_transport| datagram_transport.udp_port());
            let node = Node::new(
                clock::now(),
                clock::get_wall_time(),
                persisted_state,
                config,
                udp_port.unwrap_or(0),
                clock::create_rng(),
            );
            let packet_device = (self.create_device)(&node)?;
            Ok((node, packet_device, datagram_transports))
        };
        let ((node, packet_device, datagram_transports), config_warning) =
            last_good_config::try_config_with_fallback(directories, open_with_config)?;
        Ok(EventLoopReadyNode {
            state_lock,
            node,
            packet_device,
            datagram_transports,
            state_warning,
            config_warning,
        })
    }

    /// Opens the node once another thread or process has stored a membership.
    fn wait_for_membership(
        &self,
        process_embedding_role: &DaemonEmbeddingMode,
    ) -> anyhow::Result<EventLoopReadyNode> {
        while !StateStore::new(self.directories).has_identity_file() {
            anyhow::ensure!(
                !process_embedding_role.is_start_cancelled(),
                "the start was cancelled"
            );
            std::thread::sleep(STORED_MEMBERSHIP_POLL_INTERVAL);
        }
        self.open_node(self.directories.wait_for_state_lock()?)
    }

    /// Runs the node until it is stopped, and saves its state. The calling thread becomes the
    /// packet thread.
    pub fn run(
        mut self,
        process_embedding_role: DaemonEmbeddingMode,
    ) -> anyhow::Result<PostStopAction> {
        let directories = self.directories;
        let EventLoopReadyNode {
            state_lock: _lock,
            mut node,
            packet_device,
            datagram_transports,
            state_warning,
            config_warning,
        } = match self.open_node.take() {
            Some(open_node) => open_node,
            None => self.wait_for_membership(&process_embedding_role)?,
        };
        let mio_poll = mio::Poll::new()?;
        let waker = std::sync::Arc::new(mio::Waker::new(
            mio_poll.registry(),
            event_loop::WAKER_TOKEN,
        )?);
        let (node_handle, message_receiver) = handle::create_node_channel(waker.clone());
        let daemon_state = shared::DaemonState::new(
            directories,
            node.config().clone(),
            node_handle,
            self.underlay_resolver,
        );
        daemon_state
            .warnings
            .set_warning(DaemonSubsystem::StateFile, state_warning);
        daemon_state
            .warnings
            .set_warning(DaemonSubsystem::Config, config_warning);
        match process_embedding_role {
            DaemonEmbeddingMode::Standalone => os::privileges::drop_privileges(&[
                &directories.config_directory,
                &directories.state_directory,
                &directories.runtime_directory,
            ])
            .context("cannot drop privileges")?,
            DaemonEmbeddingMode::Embedded { .. } => daemon_state.restart_state.mark_embedded(),
        }

        streams::restore_stream_counters(directories, &mut node);
        let mut event_loop = EventLoop::new(
            mio_poll,
            waker,
            node,
            packet_device,
            datagram_transports,
            daemon_state.clone(),
        )?;
        event_loop.open_flow_journal();
        let background_thread =
            background::BackgroundThread::spawn(daemon_state.clone(), process_embedding_role)?;
        let event_loop_result = event_loop.run(&message_receiver);
        drop(message_receiver);
        let background_result = background_thread.stop_and_join();
        let node = event_loop.into_node();
        daemon_state
            .state_saver
            .save_immediately(&node.to_persisted_state());
        streams::save_stream_counters(directories, &node);
        os::files::remove(&directories.control_socket_path()).ok();
        background_result.and(event_loop_result.map_err(Into::into))?;
        let operator_connection =
            warnings::lock_ignoring_poison(&daemon_state.operator_down_connection).take();
        // An embedded node never enters standby, so the operator's control connection closes here.
        let operator_connection =
            operator_connection.filter(|_| !daemon_state.restart_state.is_embedded());
        let post_stop_action = operator_connection.map(PostStopAction::Standby);
        let post_stop_action = post_stop_action.or_else(|| {
            daemon_state
                .restart_state
                .get_next_program()
                .map(PostStopAction::Exec)
        });
        Ok(post_stop_action.unwrap_or(PostStopAction::Exit))
    }
}
