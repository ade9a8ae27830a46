//! The state that all of the daemon's tasks share.

use std::sync::Arc;

use tokio::sync::{Notify, broadcast, watch};

use super::control::state::ControlApiState;
use super::handle::NodeHandle;
use super::host::firewall::FirewallManager;
use super::host::progress::{PortMappingState, ReconcilerState};
use super::resolver::UnderlayResolver;
use super::restart::RestartState;
use super::store::StateStore;
use super::store::directories::NodeDirectories;
use super::store::saver::StateSaver;
use super::warnings::DaemonWarnings;
use super::wifi::service::WifiService;
use crate::api::config::NodeConfig;
use crate::api::subscription::EventPublisher;
use crate::node::NodeEvent;
use crate::os::PacketFilterState;

const EVENT_CHANNEL_CAPACITY: usize = 1024;

pub type SharedDaemonState = Arc<DaemonState>;

pub struct DaemonState {
    pub directories: NodeDirectories,
    pub node_handle: NodeHandle,
    pub node_event_sender: broadcast::Sender<NodeEvent>,
    /// The source of the API's event streams.
    pub event_publisher: EventPublisher,
    pub control_state: ControlApiState,
    pub config_sender: watch::Sender<NodeConfig>,
    pub warnings: DaemonWarnings,
    pub state_saver: Arc<StateSaver>,
    pub reconciler_state: ReconcilerState,
    pub firewall_manager: FirewallManager,
    pub packet_filter_state: PacketFilterState,
    pub underlay_resolver: UnderlayResolver,
    pub port_mapping: PortMappingState,
    pub wifi: WifiService,
    /// The host's addresses while its only Internet access is IPv6, and otherwise `None`.
    pub ipv6_only_host_addresses: watch::Sender<Option<Vec<ipnet::IpNet>>>,
    /// Notified when the packet thread has exited.
    pub packet_thread_exit_notifier: Notify,
    /// Notified when a user runs `hopvine down`.
    pub down_notifier: Notify,
    pub restart_state: RestartState,
    pub operator_down_connection: std::sync::Mutex<Option<crate::os::control::DetachedConnection>>,
}

impl DaemonState {
    pub fn new(
        directories: &NodeDirectories,
        config: NodeConfig,
        node_handle: NodeHandle,
        underlay_resolver: UnderlayResolver,
    ) -> SharedDaemonState {
        let warnings = DaemonWarnings::new(directories.get_command_formatter());
        let packet_filter_state = PacketFilterState::default();
        Arc::new(Self {
            directories: directories.clone(),
            wifi: WifiService::new(directories, node_handle.clone(), warnings.clone()),
            node_handle,
            node_event_sender: broadcast::Sender::new(EVENT_CHANNEL_CAPACITY),
            event_publisher: EventPublisher::default(),
            control_state: ControlApiState::default(),
            config_sender: watch::Sender::new(config),
            state_saver: Arc::new(StateSaver::new(
                StateStore::new(directories),
                warnings.clone(),
            )),
            firewall_manager: FirewallManager::new(warnings.clone(), packet_filter_state.clone()),
            packet_filter_state,
            underlay_resolver,
            warnings,
            reconciler_state: ReconcilerState::default(),
            port_mapping: PortMappingState::default(),
            ipv6_only_host_addresses: watch::Sender::default(),
            packet_thread_exit_notifier: Notify::new(),
            down_notifier: Notify::new(),
            restart_state: RestartState::default(),
            operator_down_connection: Default::default(),
        })
    }
}
