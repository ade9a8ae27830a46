//! The channel through which other threads send messages to the packet thread. Those threads can
//! run closures on the `Node` and send requests to the TUN device and the transports, but never own
//! the event loop. No packet passes through this channel.

use std::sync::{Arc, mpsc};

use tokio::sync::oneshot;

use crate::api::config::NodeConfig;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::error_report::ErrorReport;
use crate::api::note::OperatingModeNote;
use crate::ip::nat64::Nat64Prefix;
use crate::link::HostAddress;
use crate::node::Node;
use crate::time::Instant;

type NodeCallback = Box<dyn FnOnce(&mut Node, Instant) + Send>;

/// A message to the event loop, which handles it between packets and then sends and persists the
/// resulting output.
pub enum EventLoopMessage {
    RunOnNode(NodeCallback),
    Configure(Box<NodeConfig>, oneshot::Sender<anyhow::Result<()>>),
    GetIoStatus(oneshot::Sender<DeviceAndSocketStatus>),
    RepairIo(oneshot::Sender<anyhow::Result<DeviceAndSocketStatus>>),
    SetHostAddresses(Vec<HostAddress>),
    SetNat64Prefix(Option<Nat64Prefix>),
    Stop,
}

/// The status of the TUN device and the transport sockets.
#[derive(Clone)]
pub struct DeviceAndSocketStatus {
    /// The interface name, or an empty string if there is no interface.
    pub interface_name: String,
    pub interface_index: Option<u32>,
    pub coalesces_packets: bool,
    pub sends_datagram_batches: bool,
    pub fallback_modes: Vec<OperatingModeNote>,
    /// The error from a transport that could not be repaired.
    pub last_error: Option<ErrorReport>,
}

#[derive(Clone)]
pub struct NodeHandle {
    message_sender: mpsc::Sender<EventLoopMessage>,
    waker: Arc<mio::Waker>,
}

pub fn create_node_channel(
    waker: Arc<mio::Waker>,
) -> (NodeHandle, mpsc::Receiver<EventLoopMessage>) {
    let (message_sender, message_receiver) = mpsc::channel();
    (
        NodeHandle {
            message_sender,
            waker,
        },
        message_receiver,
    )
}

impl NodeHandle {
    pub fn post_to_node(&self, node_callback: impl FnOnce(&mut Node, Instant) + Send + 'static) {
        self.send_message(EventLoopMessage::RunOnNode(Box::new(node_callback)));
    }

    pub async fn query_node<T: Send + 'static>(
        &self,
        node_callback: impl FnOnce(&mut Node, Instant) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.send_request(|reply_sender| {
            EventLoopMessage::RunOnNode(Box::new(move |node, now| {
                let _ = reply_sender.send(node_callback(node, now));
            }))
        })
        .await
    }

    /// Applies `config` to the running node. If the configured port cannot be bound or the
    /// configured interface cannot be created, returns an error and keeps the previous config.
    pub async fn apply_config(&self, config: NodeConfig) -> anyhow::Result<()> {
        self.send_request(|reply_sender| {
            EventLoopMessage::Configure(Box::new(config), reply_sender)
        })
        .await?
    }

    pub async fn get_io_status(&self) -> anyhow::Result<DeviceAndSocketStatus> {
        self.send_request(EventLoopMessage::GetIoStatus).await
    }

    /// Recreates the interface or a socket if it is missing.
    pub async fn recreate_missing_io(&self) -> anyhow::Result<DeviceAndSocketStatus> {
        self.send_request(EventLoopMessage::RepairIo).await?
    }

    pub fn set_local_interface_addresses(&self, host_addresses: Vec<HostAddress>) {
        self.send_message(EventLoopMessage::SetHostAddresses(host_addresses));
    }

    pub fn set_nat64_prefix(&self, nat64_prefix: Option<Nat64Prefix>) {
        self.send_message(EventLoopMessage::SetNat64Prefix(nat64_prefix));
    }

    pub fn stop_event_loop(&self) {
        self.send_message(EventLoopMessage::Stop);
    }

    async fn send_request<T>(
        &self,
        build_message: impl FnOnce(oneshot::Sender<T>) -> EventLoopMessage,
    ) -> anyhow::Result<T> {
        let (reply_sender, response_receiver) = oneshot::channel();
        self.send_message(build_message(reply_sender));
        response_receiver.await.map_err(|_| {
            ApiError::new(ErrorCode::DaemonNotRunning, "the daemon is stopping").into()
        })
    }

    fn send_message(&self, event_loop_message: EventLoopMessage) {
        if self.message_sender.send(event_loop_message).is_ok() {
            self.waker.wake().ok();
        }
    }
}
