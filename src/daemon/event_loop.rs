//! The data path: one thread that owns the node, its device and its transports.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use mio::{Events, Poll, Token, Waker};

use super::device::PacketDevice;
use super::handle::{DeviceAndSocketStatus, EventLoopMessage};
use super::resume::ClockSnapshot;
use super::shared::SharedDaemonState;
use super::store::flow_journal::FlowJournal;
use super::transport::receive_buffer::ReceiveBuffer;
use super::transport::{self, DatagramTransport};
use super::uplink::BatchSender;
use crate::api::config::NodeConfig;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::drop::DropReason;
use crate::link::DatagramBatch;
use crate::node::{Node, NodeEvent, PersistUrgency};
use crate::os::{TimerResolution, clock};
use crate::time::Instant;

pub const WAKER_TOKEN: Token = Token(0);
/// The first poll token of the device, which uses all tokens from this value up to the first token
/// of the transports.
const FIRST_DEVICE_POLL_TOKEN: Token = Token(1);
/// The maximum number of bytes that are read from the device before the node's output is flushed.
/// This amount fits in the processor's cache, and bounds the delay of inbound traffic.
const MAX_DEVICE_READ_BYTES: usize = 128 * 1024;
const MAX_DEVICE_READ_PACKETS: usize = 64;
/// The maximum number of batches that are read in one direction before the other has its turn. Under
/// load, the acks of several batches then share one send, and the batches share one poll.
const MAX_CONSECUTIVE_BATCHES: usize = 4;
/// Maximum number of batches that are read from a stopped device.
const MAX_DEVICE_READS_AT_STOP: usize = 64;

pub struct EventLoop {
    node: Node,
    packet_device: Box<dyn PacketDevice>,
    flow_journal: Option<FlowJournal>,
    datagram_transports: Vec<Box<dyn DatagramTransport>>,
    batch_sender: BatchSender,
    mio_poll: Poll,
    timer_resolution: TimerResolution,
    waker: Arc<Waker>,
    shared_state: SharedDaemonState,
    is_device_ready: bool,
    has_pending_messages: bool,
    /// Whether the last batch read from the device was a single packet. If `true`, the next packet
    /// is sent without waiting to read more.
    is_traffic_sparse: bool,
    is_stopping: bool,
}

impl EventLoop {
    pub fn new(
        mio_poll: Poll,
        waker: Arc<Waker>,
        mut node: Node,
        mut packet_device: Box<dyn PacketDevice>,
        datagram_transports: Vec<Box<dyn DatagramTransport>>,
        shared_daemon_state: SharedDaemonState,
    ) -> io::Result<Self> {
        packet_device.register_event_sources(
            mio_poll.registry(),
            &waker,
            FIRST_DEVICE_POLL_TOKEN,
        )?;
        node.set_storage(Box::new(shared_daemon_state.state_saver.clone()));
        let mut event_loop = Self {
            node,
            packet_device,
            flow_journal: None,
            datagram_transports,
            batch_sender: BatchSender::default(),
            mio_poll,
            timer_resolution: TimerResolution::default(),
            waker,
            shared_state: shared_daemon_state,
            is_device_ready: true,
            has_pending_messages: true,
            is_traffic_sparse: true,
            is_stopping: false,
        };
        event_loop.register_transports()?;
        Ok(event_loop)
    }

    /// Restores the connection-tracking flows that the previous daemon run saved, and starts
    /// journalling this run's flows for the next run.
    pub fn open_flow_journal(&mut self) {
        let (journal_path, node_id) = (
            self.shared_state.directories.flow_journal_path(),
            self.node.id(),
        );
        self.flow_journal = Some(FlowJournal::restore_and_open(
            journal_path,
            node_id,
            &mut self.node.packet_filter().flow_tracker,
        ));
    }

    pub fn into_node(mut self) -> Node {
        if let Some(flow_journal) = self.flow_journal {
            flow_journal.close_at_clean_stop(&self.node.packet_filter().flow_tracker);
        }
        self.node
    }

    pub fn run(&mut self, message_receiver: &Receiver<EventLoopMessage>) -> io::Result<()> {
        let mut poll_events = Events::with_capacity(64);
        let mut receive_buffer = ReceiveBuffer::default();
        let mut clock_snapshot = ClockSnapshot::read_clocks();
        while !self.is_stopping {
            let wake_at = self.node.wake_at().max(clock_snapshot.monotonic_time);
            self.wait_for_events(&mut poll_events, clock_snapshot.monotonic_time, wake_at)?;
            let previous_clock_snapshot =
                std::mem::replace(&mut clock_snapshot, ClockSnapshot::read_clocks());
            let now = clock_snapshot.monotonic_time;
            self.node.set_wall_clock(now, clock_snapshot.wall_time);
            if clock_snapshot.has_jumped_since(&previous_clock_snapshot, wake_at) {
                tracing::info!(
                    "the machine has resumed or its clock has jumped, so all sessions are being restarted"
                );
                self.node.handle_resume(now);
            }
            self.node.host_inbox().coalescing_support =
                self.packet_device.get_coalescing_support(now);
            // Datagrams are handled before timers, so that a response that has already arrived is
            // not counted as lost.
            for _ in 0..MAX_CONSECUTIVE_BATCHES {
                if !self.read_transports(now, &mut receive_buffer) {
                    break;
                }
            }
            for _ in 0..MAX_CONSECUTIVE_BATCHES {
                self.read_device(now);
                if !self.is_device_ready {
                    break;
                }
                self.flush_node_output(now);
            }
            if std::mem::take(&mut self.has_pending_messages) {
                for event_loop_message in message_receiver.try_iter() {
                    self.handle_message(now, event_loop_message);
                    self.flush_node_output(now);
                }
            }
            if wake_at <= now {
                self.node.handle_timeout(now);
            }
            self.flush_node_output(now);
            for datagram_transport in self
                .datagram_transports
                .iter_mut()
                .filter(|datagram_transport| datagram_transport.next_deadline() <= now)
            {
                datagram_transport.poll_connections(now, &self.node.link_layer().links_view());
            }
        }
        let now = clock::now();
        self.stop_device(now);
        self.node.announce_shutdown(now);
        self.flush_node_output(now);
        Ok(())
    }

    /// Stops the device, and sends its final packets.
    fn stop_device(&mut self, now: Instant) {
        self.is_device_ready = self.packet_device.close_connections(now);
        for _ in 0..MAX_DEVICE_READS_AT_STOP {
            if !self.is_device_ready {
                break;
            }
            self.read_device(now);
            self.flush_node_output(now);
        }
    }

    fn wait_for_events(
        &mut self,
        poll_events: &mut Events,
        now: Instant,
        wake_at: Instant,
    ) -> io::Result<()> {
        let deadline = if self.is_device_ready || self.has_pending_messages {
            now
        } else {
            wake_at
                .min(self.packet_device.wake_at())
                .min(transport::get_earliest_deadline(&self.datagram_transports))
        };
        self.timer_resolution
            .adjust_for_timeout(deadline.duration_since(now));
        match self
            .mio_poll
            .poll(poll_events, Some(deadline.duration_since(now)))
        {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for poll_event in &*poll_events {
            match poll_event.token() {
                // A device that cannot be polled shares this waker.
                WAKER_TOKEN => {
                    self.has_pending_messages = true;
                    self.is_device_ready = true;
                }
                Token(token_index) if token_index < transport::TOKENS_PER_TRANSPORT => {
                    self.packet_device
                        .handle_readiness(token_index - FIRST_DEVICE_POLL_TOKEN.0);
                    self.is_device_ready = true;
                }
                poll_token => transport::dispatch_token(&mut self.datagram_transports, poll_token),
            }
        }
        Ok(())
    }

    /// Reads one batch from each transport that is ready. Returns whether more may be waiting.
    fn read_transports(&mut self, now: Instant, receive_buffer: &mut ReceiveBuffer) -> bool {
        let mut has_more_datagrams = false;
        for transport_index in 0..self.datagram_transports.len() {
            if !self.datagram_transports[transport_index].is_readable() {
                continue;
            }
            self.datagram_transports[transport_index].receive_datagrams(now, receive_buffer);
            receive_buffer.drain_batches(|source_endpoint, bytes, segment_size| {
                if let Some(destination) =
                    self.node
                        .handle_datagram_batch(now, source_endpoint, bytes, segment_size)
                {
                    self.flush_node_output(now);
                    self.send_relayed_batch(
                        now,
                        DatagramBatch {
                            destination,
                            segment_size,
                            bytes,
                        },
                    );
                }
            });
            // The kernel responds to many written packets before the write returns, so the device
            // is likely to be readable.
            self.is_device_ready |= self.node.host_inbox().queued_bytes() > 0;
            self.flush_node_output(now);
            has_more_datagrams |= self.datagram_transports[transport_index].is_readable();
        }
        has_more_datagrams
    }

    fn send_relayed_batch(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>) {
        let send_sub_batch = |sub_batch| {
            self.batch_sender
                .send_batch(now, &mut self.datagram_transports, sub_batch)
        };
        let failed_packet_count = datagram_batch
            .split_to_gso_limits()
            .map(send_sub_batch)
            .sum();
        self.record_send_failures(failed_packet_count);
    }

    fn read_device(&mut self, now: Instant) {
        self.is_device_ready |= self.packet_device.wake_at() <= now;
        let mut packet_count = 0;
        let mut byte_count = 0;
        while self.is_device_ready
            && packet_count < MAX_DEVICE_READ_PACKETS
            && byte_count.max(self.node.datagram_outbox().queued_bytes()) < MAX_DEVICE_READ_BYTES
        {
            match self
                .packet_device
                .read_packet(now, &|address| self.node.is_on_link(address))
            {
                Ok(None) => packet_count += 1,
                Ok(Some((packet, offload_metadata))) => {
                    self.node
                        .queue_packet_from_host(now, packet, offload_metadata);
                    packet_count += 1;
                    byte_count += packet.len();
                }
                Err(error) => {
                    self.is_device_ready = error.kind() == io::ErrorKind::Interrupted;
                    // The device has been closed, and the next reconciliation replaces it.
                    if error.kind() == io::ErrorKind::UnexpectedEof {
                        self.shared_state.reconciler_state.request_reconciliation();
                    }
                }
            }
            if packet_count == 1 && self.is_traffic_sparse {
                self.node.flush_outbound_host_packets(now);
                self.flush_node_output(now);
            }
        }
        if packet_count > 0 {
            self.node.flush_outbound_host_packets(now);
            self.is_traffic_sparse = packet_count == 1;
        }
    }

    /// Persists any state that must be written before sending, then drains the node's outbox, inbox
    /// and events.
    fn flush_node_output(&mut self, now: Instant) {
        match self.node.poll_persist_request() {
            Some(PersistUrgency::BeforeSending) => self
                .shared_state
                .state_saver
                .save_immediately(&self.node.to_persisted_state()),
            Some(PersistUrgency::Deferred) => self.shared_state.state_saver.schedule_save(),
            None => {}
        }
        if let Some(flow_journal) = &mut self.flow_journal {
            flow_journal.append_changes(now, &mut self.node.packet_filter().flow_tracker);
        }
        let mut failed_packet_count = 0;
        self.node.datagram_outbox().drain_batches(|datagram_batch| {
            failed_packet_count +=
                self.batch_sender
                    .send_batch(now, &mut self.datagram_transports, datagram_batch)
        });
        self.node
            .host_inbox()
            .drain_packets(|packet, offload_metadata| {
                failed_packet_count +=
                    self.packet_device
                        .write_packet(now, packet, offload_metadata)
            });
        self.record_send_failures(failed_packet_count);
        while let Some(node_event) = self.node.poll_event() {
            match node_event {
                NodeEvent::ExternalAddressChanged => {
                    self.shared_state.port_mapping.request_renewal()
                }
                NodeEvent::HostConfigChanged => {
                    self.shared_state.reconciler_state.request_reconciliation()
                }
                // Sending fails only if there are no subscribers, in which case the event is not
                // needed.
                node_event => {
                    let _ = self.shared_state.node_event_sender.send(node_event);
                }
            }
        }
    }

    fn record_send_failures(&mut self, failed_packet_count: usize) {
        if failed_packet_count > 0 {
            self.node
                .record_drops(DropReason::SendFailed, failed_packet_count as u64);
        }
    }

    fn handle_message(&mut self, now: Instant, event_loop_message: EventLoopMessage) {
        match event_loop_message {
            EventLoopMessage::RunOnNode(node_callback) => node_callback(&mut self.node, now),
            EventLoopMessage::Configure(config, reply_sender) => {
                let _ = reply_sender.send(self.apply_config(now, *config));
            }
            EventLoopMessage::GetIoStatus(reply_sender) => {
                let _ = reply_sender.send(self.get_io_status(now));
            }
            EventLoopMessage::RepairIo(reply_sender) => {
                let _ = reply_sender.send(self.repair_io(now));
            }
            EventLoopMessage::SetHostAddresses(host_addresses) => {
                self.datagram_transports
                    .iter_mut()
                    .for_each(|datagram_transport| {
                        datagram_transport.set_local_interface_addresses(&host_addresses)
                    });
                self.node.set_host_addresses(now, host_addresses);
            }
            EventLoopMessage::SetNat64Prefix(nat64_prefix) => {
                self.datagram_transports
                    .iter_mut()
                    .for_each(|datagram_transport| {
                        datagram_transport.set_nat64_prefix(nat64_prefix)
                    });
                self.node.handle_network_change(now);
            }
            EventLoopMessage::Stop => self.is_stopping = true,
        }
    }

    fn apply_config(&mut self, now: Instant, new_config: NodeConfig) -> anyhow::Result<()> {
        new_config.validate_against_roster(self.node.roster())?;
        let old_config = self.node.config().clone();
        anyhow::ensure!(
            old_config.tun == new_config.tun,
            ErrorReport::new("`tun` changes only while the daemon is stopped, or as it starts")
                .with_action(
                    format!(
                        "apply it after editing {}",
                        self.shared_state.directories.config_file_path().display()
                    ),
                    RemedyAction::Restart
                )
        );
        let transport_reconfigure_result =
            self.datagram_transports
                .iter_mut()
                .try_for_each(|datagram_transport| {
                    datagram_transport.apply_config_change(&old_config, &new_config)
                });
        let device_result = transport_reconfigure_result.and_then(|()| {
            self.packet_device
                .apply_config_change(&old_config, &new_config)
        });
        if device_result.is_err() {
            self.datagram_transports
                .iter_mut()
                .for_each(|datagram_transport| {
                    let _ = datagram_transport.apply_config_change(&new_config, &old_config);
                });
        }
        self.register_transports()?;
        let bound_port = self
            .datagram_transports
            .iter()
            .find_map(|datagram_transport| datagram_transport.udp_port());
        if let Some(bound_port) = bound_port
            .filter(|bound_port| *bound_port != self.node.link_layer().links_view().listen_port())
        {
            self.node.set_listen_port(now, bound_port);
        }
        if device_result? {
            self.packet_device.register_event_sources(
                self.mio_poll.registry(),
                &self.waker,
                FIRST_DEVICE_POLL_TOKEN,
            )?;
        }
        self.node.apply_config(now, new_config);
        Ok(())
    }

    fn repair_io(&mut self, now: Instant) -> anyhow::Result<DeviceAndSocketStatus> {
        if self.packet_device.repair_interface(&self.node)? {
            self.packet_device.register_event_sources(
                self.mio_poll.registry(),
                &self.waker,
                FIRST_DEVICE_POLL_TOKEN,
            )?;
        }
        let reopen_errors: Vec<_> = self
            .datagram_transports
            .iter_mut()
            .filter_map(|datagram_transport| datagram_transport.reopen_missing_sockets().err())
            .collect();
        self.register_transports()?;
        Ok(DeviceAndSocketStatus {
            last_error: reopen_errors.first().map(ErrorReport::from_error),
            ..self.get_io_status(now)
        })
    }

    fn register_transports(&mut self) -> io::Result<()> {
        transport::register_transports(&mut self.datagram_transports, self.mio_poll.registry())
    }

    fn get_io_status(&self, now: Instant) -> DeviceAndSocketStatus {
        let mut active_fallback_modes = self.packet_device.list_fast_path_fallbacks(now);
        active_fallback_modes.extend(
            self.datagram_transports
                .iter()
                .flat_map(|datagram_transport| datagram_transport.list_active_fallback_modes(now)),
        );
        let (interface_name, interface_index) =
            self.packet_device.interface_name_and_index().unzip();
        DeviceAndSocketStatus {
            interface_name: interface_name.unwrap_or_default().to_owned(),
            interface_index,
            coalesces_packets: self.packet_device.get_coalescing_support(now).supports_tcp,
            sends_datagram_batches: self
                .datagram_transports
                .iter()
                .all(|datagram_transport| datagram_transport.supports_batch_send(now)),
            fallback_modes: active_fallback_modes,
            last_error: None,
        }
    }
}
