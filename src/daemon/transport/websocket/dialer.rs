//! Tracks the outgoing connections in progress, the datagrams queued for each, and recent dial
//! failures.

use std::collections::BTreeMap;
use std::net::TcpStream;
use std::thread::JoinHandle;

use super::destination::AttachedNetworks;
use super::dial::connect_to_dial_target;
use super::http_proxy::{read_no_proxy_from_environment, read_proxy_from_environment};
use super::queue::WebSocketSendQueue;
use crate::api::config::NodeConfig;
use crate::api::config::proxy::{UpstreamHttpProxy, matches_no_proxy};
use crate::api::note::OperatingModeNote;
use crate::daemon::resolver::UnderlayResolver;
use crate::daemon::transport::EndpointStateLookup;
use crate::link::{DatagramBatch, Endpoint, WebSocketDialTarget};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::address::PeerAddress;

const MAX_PENDING_DIALS: usize = 16;
/// The interval at which dial threads are polled while dials are pending.
const DIAL_POLL_INTERVAL: Duration = millis(10);
/// After a failed dial, datagrams for the dialled address are dropped for this long.
const DIAL_RETRY_DELAY: Duration = millis(500);
const DIAL_FAILURE_RETENTION: Duration = seconds(40);

type DialThread = JoinHandle<anyhow::Result<TcpStream>>;

struct PendingDial {
    endpoint: Endpoint,
    send_queue: WebSocketSendQueue,
    dial_thread: Option<(PeerAddress, DialThread)>,
}

/// A dial whose TCP connection has been established.
pub struct CompletedDial {
    pub endpoint: Endpoint,
    pub address: PeerAddress,
    pub tcp_stream: TcpStream,
    pub send_queue: WebSocketSendQueue,
}

#[derive(Default)]
pub struct WebSocketDialer {
    pub on_link_host_networks: AttachedNetworks,
    resolver: UnderlayResolver,
    http_proxy: Option<UpstreamHttpProxy>,
    no_proxy_patterns: Vec<String>,
    pending_dials: Vec<PendingDial>,
    dial_failures: BTreeMap<PeerAddress, (Instant, String)>,
    next_poll_at: Instant,
}

impl WebSocketDialer {
    pub fn new(resolver: UnderlayResolver) -> Self {
        Self {
            resolver,
            ..Self::default()
        }
    }

    pub fn apply_proxy_config(&mut self, config: &NodeConfig) {
        self.http_proxy = config
            .proxy
            .clone()
            .or_else(|| read_proxy_from_environment()?.parse().ok());
        self.no_proxy_patterns =
            [config.no_proxy.clone(), read_no_proxy_from_environment()].concat();
    }

    /// Starts dialling `endpoint`, unless a dial to `endpoint` is already pending. Returns the send
    /// queue for the future connection, or `None` if `MAX_PENDING_DIALS` has been reached.
    pub fn request_dial(
        &mut self,
        now: Instant,
        endpoint: Endpoint,
    ) -> Option<&mut WebSocketSendQueue> {
        let is_same_endpoint =
            |pending_dial: &PendingDial| pending_dial.endpoint.is_same_path(endpoint);
        if self.pending_dials.len() < MAX_PENDING_DIALS
            && !self.pending_dials.iter().any(is_same_endpoint)
        {
            self.pending_dials.push(PendingDial {
                endpoint,
                send_queue: WebSocketSendQueue::default(),
                dial_thread: None,
            });
            self.next_poll_at = now;
        }
        let pending_dial = self
            .pending_dials
            .iter_mut()
            .find(|pending_dial| is_same_endpoint(pending_dial))?;
        Some(&mut pending_dial.send_queue)
    }

    /// Queues datagrams for an endpoint that has no connection, and dials it. Returns the number of
    /// datagrams that were dropped.
    pub fn enqueue_batch(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>) -> usize {
        match self.request_dial(now, datagram_batch.destination) {
            Some(send_queue) => send_queue.push_batch(now, datagram_batch),
            None => datagram_batch.datagrams().len(),
        }
    }

    pub fn next_deadline(&self) -> Instant {
        if self.pending_dials.is_empty() {
            Instant::NEVER
        } else {
            self.next_poll_at
        }
    }

    pub fn poll_completed_dials(
        &mut self,
        now: Instant,
        link_state_lookup: &dyn EndpointStateLookup,
    ) -> Vec<CompletedDial> {
        self.next_poll_at = now + DIAL_POLL_INTERVAL;
        let mut completed_dials = Vec::new();
        for PendingDial {
            endpoint,
            send_queue,
            dial_thread,
        } in std::mem::take(&mut self.pending_dials)
        {
            match dial_thread
                .or_else(|| self.spawn_dial(now, link_state_lookup.find_dial_target(endpoint)?))
            {
                Some((address, join_handle)) if join_handle.is_finished() => {
                    match join_handle.join() {
                        Ok(Ok(tcp_stream)) => completed_dials.push(CompletedDial {
                            endpoint,
                            address,
                            tcp_stream,
                            send_queue,
                        }),
                        Ok(Err(error)) => self.record_failure(now, address, &error),
                        Err(panic_payload) => std::panic::resume_unwind(panic_payload),
                    }
                }
                dial_thread @ Some(_) => self.pending_dials.push(PendingDial {
                    endpoint,
                    send_queue,
                    dial_thread,
                }),
                None => {}
            }
        }
        completed_dials
    }

    fn spawn_dial(
        &self,
        now: Instant,
        dial_target: WebSocketDialTarget,
    ) -> Option<(PeerAddress, DialThread)> {
        let address = dial_target.websocket_address.clone();
        if self
            .dial_failures
            .get(&address)
            .is_some_and(|(failed_at, _)| now.duration_since(*failed_at) < DIAL_RETRY_DELAY)
        {
            return None;
        }
        let bypasses_proxy = self
            .no_proxy_patterns
            .iter()
            .any(|no_proxy_pattern| matches_no_proxy(no_proxy_pattern, &address));
        let http_proxy = self.http_proxy.clone().filter(|_| !bypasses_proxy);
        let (attached_networks, resolver) =
            (self.on_link_host_networks.clone(), self.resolver.clone());
        let spawn_result = std::thread::Builder::new().spawn(move || {
            connect_to_dial_target(
                &dial_target,
                http_proxy.as_ref(),
                &attached_networks,
                &resolver,
            )
        });
        Some((address, spawn_result.ok()?))
    }

    pub fn record_failure(&mut self, now: Instant, address: PeerAddress, error: &anyhow::Error) {
        tracing::debug!("cannot reach {address}: {error:#}");
        self.dial_failures
            .retain(|_, (failed_at, _)| now.duration_since(*failed_at) < DIAL_FAILURE_RETENTION);
        self.dial_failures
            .insert(address, (now, format!("{error:#}")));
    }

    pub fn record_success(&mut self, address: &PeerAddress) {
        self.dial_failures.remove(address);
    }

    pub fn list_failures(&self, now: Instant) -> impl Iterator<Item = OperatingModeNote> {
        let recent_dial_failures = self
            .dial_failures
            .iter()
            .filter(move |(_, (failed_at, _))| {
                now.duration_since(*failed_at) < DIAL_FAILURE_RETENTION
            });
        recent_dial_failures.map(|(address, (_, failure_message))| {
            OperatingModeNote::WebsocketFailed {
                address: address.to_string(),
                cause: failure_message.clone(),
            }
        })
    }
}
