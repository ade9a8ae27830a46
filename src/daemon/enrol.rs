//! The joining node's side of the enrolment protocol, over real sockets.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, bail};
use mio::{Events, Poll};

use super::host::{list_host_addresses, nat64, peer_lookup, read_network_state, required_flows};
use super::resolver::UnderlayResolver;
use super::transport::receive_buffer::ReceiveBuffer;
use super::transport::{self, DatagramTransport, EndpointStateLookup};
use crate::api::config::{DEFAULT_PORT, NodeConfig, PeerAddress};
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::link::{
    DatagramBatch, Endpoint, HostAddress, UrlPublisherAddresses, WEBSOCKET_FALLBACK_DELAY,
    WebSocketDialTarget, expand_path_per_interface, get_lan_broadcast_endpoints, get_reply_path,
    is_dialable, is_lan_path,
};
use crate::node::PersistedState;
use crate::os::required_flow::{RequiredFlow, RequiredFlowKind};
use crate::os::udp::{UdpSocketSet, list_neighbours};
use crate::os::{self, build_runtime, clock};
use crate::roster::enrol::Joiner;
use crate::roster::pairing::{PairingClient, PairingClientAction};
use crate::roster::pairing_code::PairingCode;
use crate::roster::token::InviteToken;
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::address::TransportScheme;
use crate::wire::frame::FrameType;

const JOIN_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(250)..=seconds(1);

/// How long to wait for another inviter after a rejection, because a rejection does not
/// authenticate its sender.
const JOIN_REJECTION_GRACE_PERIOD: Duration = millis(600);

/// Maximum number of kernel neighbour table entries to which each retry is also sent.
const MAX_NEIGHBOUR_CACHE_TARGETS: usize = 32;

/// Maximum number of addresses that have dialled the joiner and to which each retry is also sent.
const MAX_INBOUND_ENDPOINTS: usize = 8;

/// The placeholder node id that owns the firewall rules of a machine that has no node id yet.
const JOINER_FIREWALL_OWNER_ID: NodeId = NodeId(0);

/// A shared handle to the firewall rules that keep the UDP port open during enrolment, if
/// `open_firewall` is set.
#[derive(Clone, Debug, Default)]
pub struct JoinerFirewallRules {
    /// Whether any temporary firewall rule may be installed. The mutex also serialises changes to
    /// the rules.
    has_rules: Arc<Mutex<bool>>,
}

impl JoinerFirewallRules {
    fn lock_rules(&self) -> MutexGuard<'_, bool> {
        self.has_rules
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn add_rules(&self, required_flows: &[RequiredFlow]) -> anyhow::Result<FirewallRuleGuard> {
        // The guard is created first, so that it removes the rules after a partial failure.
        let rule_guard = FirewallRuleGuard(self.clone());
        let mut has_firewall_rules = self.lock_rules();
        *has_firewall_rules = true;
        os::firewall::allow_required_flows(JOINER_FIREWALL_OWNER_ID, required_flows)
            .context("cannot open the firewall")?;
        Ok(rule_guard)
    }

    /// Removes the temporary firewall rules and returns a lock guard. No rule can be added until
    /// the guard is dropped, so a signal handler holds the guard while the process exits.
    pub fn remove_rules(&self) -> impl Sized {
        let mut has_firewall_rules = self.lock_rules();
        if std::mem::take(&mut *has_firewall_rules)
            && let Err(error) = os::firewall::allow_required_flows(JOINER_FIREWALL_OWNER_ID, &[])
        {
            tracing::warn!("cannot remove the temporary firewall rule: {error:#}");
        }
        has_firewall_rules
    }
}

/// Removes the joiner's firewall rules when it is dropped.
struct FirewallRuleGuard(JoinerFirewallRules);

impl Drop for FirewallRuleGuard {
    fn drop(&mut self) {
        self.0.remove_rules();
    }
}

/// The transports and addresses with which a joining machine contacts mesh members, before the
/// machine has a running node.
pub struct JoinClient<'a> {
    config: &'a NodeConfig,
    /// The addresses to dial, as configured. `resolved_endpoints` holds the results of resolving
    /// the host names among them.
    peer_addresses: Vec<PeerAddress>,
    /// The entries of `peer_addresses` that were neither verified by the inviter nor listed in the
    /// config.
    unverified_addresses: Vec<PeerAddress>,
    resolved_endpoints: Vec<(PeerAddress, Endpoint)>,
    setup_errors: Vec<String>,
    host_addresses: Vec<HostAddress>,
    /// Sample packets to and from the UDP port, for checking the firewall.
    required_flows: Vec<RequiredFlow>,
    _firewall_guard: Option<FirewallRuleGuard>,
    is_retry: bool,
    datagram_transports: Vec<Box<dyn DatagramTransport>>,
    mio_poll: Poll,
    started_at: Instant,
}

/// The addresses that a joiner dials.
struct JoinerDialAddresses<'a> {
    peer_addresses: &'a [PeerAddress],
    unverified_addresses: &'a [PeerAddress],
}

impl EndpointStateLookup for JoinerDialAddresses<'_> {
    fn find_dial_target(&self, endpoint: Endpoint) -> Option<WebSocketDialTarget> {
        let address = self
            .peer_addresses
            .iter()
            .find(|address| Endpoint::from_peer_address(address) == Some(endpoint))?;
        let udp_addresses = self
            .peer_addresses
            .iter()
            .filter(|address| !address.uses_stream_transport());
        let url_publisher_addresses =
            self.unverified_addresses
                .contains(address)
                .then(|| UrlPublisherAddresses {
                    last_udp_link_ip: None,
                    self_advertised_ips: udp_addresses
                        .filter_map(|address| Some(address.to_socket_address()?.ip()))
                        .collect(),
                });
        Some(WebSocketDialTarget {
            websocket_address: address.clone(),
            url_publisher: url_publisher_addresses,
        })
    }

    fn is_endpoint_responsive(&self, _endpoint: Endpoint) -> bool {
        false
    }

    fn is_authenticated_path(&self, _endpoint: Endpoint) -> bool {
        false
    }
}

impl<'a> JoinClient<'a> {
    pub fn new(
        config: &'a NodeConfig,
        udp_sockets: UdpSocketSet,
        peer_addresses: Vec<PeerAddress>,
        firewall_rules: &JoinerFirewallRules,
    ) -> anyhow::Result<Self> {
        let mio_poll = Poll::new()?;
        let listen_port = udp_sockets.port;
        let resolver = UnderlayResolver::default();
        let mut datagram_transports = transport::create_transports(udp_sockets, config, &resolver);
        transport::register_transports(&mut datagram_transports, mio_poll.registry())?;
        let host_network_state = read_network_state(None)?;
        let unresolved_addresses = peer_addresses
            .iter()
            .filter(|address| Endpoint::from_peer_address(address).is_none());
        let nat64_discovery_future = async {
            nat64::find_ipv6_only_networks(&host_network_state)?;
            nat64::discover_nat64_prefix(&resolver).await
        };
        let peer_address_lookups = futures_util::future::join_all(
            unresolved_addresses
                .clone()
                .map(|address| peer_lookup::resolve_peer_socket_addresses(&resolver, address)),
        );
        let tokio_runtime = build_runtime()?;
        let (nat64_prefix, lookup_results) = tokio_runtime.block_on(futures_util::future::join(
            nat64_discovery_future,
            peer_address_lookups,
        ));
        tokio_runtime.shutdown_background();
        let local_addresses = list_host_addresses(&host_network_state, config);
        for datagram_transport in &mut datagram_transports {
            datagram_transport.set_local_interface_addresses(&local_addresses);
            datagram_transport.set_nat64_prefix(nat64_prefix);
        }
        let mut required_flows =
            required_flows::list_required_link_flows(listen_port, config, &host_network_state);
        required_flows.retain(|required_firewall_flow| {
            [
                RequiredFlowKind::InboundUdp(listen_port),
                RequiredFlowKind::OutboundUdp(listen_port),
            ]
            .contains(&required_firewall_flow.kind)
        });
        let firewall_guard =
            (config.open_firewall).then(|| firewall_rules.add_rules(&required_flows));
        let setup_errors = (lookup_results
            .iter()
            .filter_map(|result| result.as_ref().err()))
        .chain(
            firewall_guard
                .iter()
                .filter_map(|result| result.as_ref().err()),
        );
        Ok(Self {
            config,
            resolved_endpoints: unresolved_addresses
                .zip(&lookup_results)
                .flat_map(|(peer_address, lookup_result)| {
                    (lookup_result.iter().flatten())
                        .map(|socket_address| (peer_address.clone(), (*socket_address).into()))
                })
                .collect(),
            setup_errors: setup_errors.map(|error| format!("{error:#}")).collect(),
            host_addresses: local_addresses,
            required_flows,
            _firewall_guard: firewall_guard.and_then(Result::ok),
            is_retry: false,
            peer_addresses,
            unverified_addresses: Vec::new(),
            datagram_transports,
            mio_poll,
            started_at: clock::now(),
        })
    }

    pub fn send_datagram(&mut self, destination_endpoint: Endpoint, datagram_bytes: &[u8]) {
        if let Some(datagram_transport) = self
            .datagram_transports
            .iter_mut()
            .find(|datagram_transport| datagram_transport.supports_endpoint(destination_endpoint))
        {
            datagram_transport.send(
                clock::now(),
                DatagramBatch {
                    destination: destination_endpoint,
                    segment_size: datagram_bytes.len(),
                    bytes: datagram_bytes,
                },
                false,
            );
        }
    }

    /// Sends `datagram_bytes` to every known peer address and broadcasts it on every LAN. WebSocket
    /// addresses are included only after `WEBSOCKET_FALLBACK_DELAY`, so that UDP is tried first.
    pub fn send_to_all_endpoints(&mut self, datagram_bytes: &[u8]) -> anyhow::Result<()> {
        // An interface may still be coming up, so the host's addresses are read again each time.
        self.host_addresses = list_host_addresses(&read_network_state(None)?, self.config);
        let mut destination_endpoints = get_lan_broadcast_endpoints(&self.host_addresses);
        if std::mem::replace(&mut self.is_retry, true) {
            destination_endpoints.extend(self.list_neighbour_endpoints());
        }
        destination_endpoints.retain(|_| self.config.beacons);
        destination_endpoints.extend(
            self.peer_addresses
                .iter()
                .filter_map(Endpoint::from_peer_address)
                .chain(
                    self.resolved_endpoints
                        .iter()
                        .map(|(_, endpoint)| *endpoint),
                )
                .flat_map(|endpoint| expand_path_per_interface(&self.host_addresses, endpoint)),
        );
        destination_endpoints.retain(|endpoint| {
            !endpoint.is_stream()
                || clock::now().duration_since(self.started_at) >= WEBSOCKET_FALLBACK_DELAY
        });
        destination_endpoints
            .into_iter()
            .for_each(|endpoint| self.send_datagram(endpoint, datagram_bytes));
        Ok(())
    }

    /// Returns endpoints for the LAN hosts in the kernel's neighbour table.
    ///
    /// A stateful firewall drops the reply to a broadcast, because the reply matches no tracked
    /// flow. However, a member resolves this host's link-layer address before replying, which adds
    /// the member to this host's neighbour table. A unicast datagram to that member then creates
    /// the tracked flow.
    fn list_neighbour_endpoints(&self) -> impl Iterator<Item = Endpoint> {
        let build_endpoint = |(interface_index, ip): (u32, IpAddr)| {
            let remote_address: SocketAddr = match ip {
                IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                    SocketAddrV6::new(ip, DEFAULT_PORT, 0, interface_index).into()
                }
                _ => (ip, DEFAULT_PORT).into(),
            };
            let neighbour_endpoint = Endpoint {
                interface_index: Some(interface_index),
                on_link: true,
                ..remote_address.into()
            };
            get_reply_path(&self.host_addresses, neighbour_endpoint)
        };
        (list_neighbours().unwrap_or_default().into_iter())
            .map(build_endpoint)
            .filter(|neighbour_endpoint| {
                neighbour_endpoint.interface_index.is_some()
                    && is_lan_path(&self.host_addresses, *neighbour_endpoint)
            })
            .take(MAX_NEIGHBOUR_CACHE_TARGETS)
    }

    /// Adds a sentence and a remedy to `error_report` if the local firewall drops the UDP port.
    fn add_firewall_hint(&self, error_report: ErrorReport) -> ErrorReport {
        match os::firewall::find_blocking_rules(&self.required_flows) {
            Ok(blocking_rules) if !blocking_rules.is_empty() => {
                let firewall_hint = format!(
                    "Also, this machine's firewall drops UDP port {}, and may have dropped the reply",
                    self.config.listen_port
                );
                error_report
                    .with_sentence(&firewall_hint)
                    .with_action("open that port before joining again", RemedyAction::Repair)
            }
            _ => error_report,
        }
    }

    /// Sends `datagram_bytes` as a reply to the LAN host at `source_endpoint`. A host in another
    /// subnet is sent a broadcast, because only a broadcast proves to that host that this machine
    /// is on the same link.
    fn reply_on_lan(&mut self, source_endpoint: Endpoint, datagram_bytes: &[u8]) {
        let on_link_endpoint = Endpoint {
            on_link: true,
            ..source_endpoint
        };
        let reply_path_endpoint = get_reply_path(&self.host_addresses, on_link_endpoint);
        let broadcast_endpoint = get_lan_broadcast_endpoints(&self.host_addresses)
            .into_iter()
            .find(|lan_endpoint| {
                reply_path_endpoint.on_link
                    && lan_endpoint.interface_index == reply_path_endpoint.interface_index
                    && lan_endpoint.remote_address.is_ipv4()
            });
        self.send_datagram(
            broadcast_endpoint.unwrap_or(reply_path_endpoint),
            datagram_bytes,
        );
    }

    /// Passes each received datagram to `handle_datagram`, until the callback returns `Some` or
    /// `deadline` passes.
    pub fn receive_until<T>(
        &mut self,
        deadline: Instant,
        mut handle_datagram: impl FnMut(Endpoint, &[u8]) -> Option<T>,
    ) -> Option<T> {
        let mut poll_events = Events::with_capacity(16);
        let mut receive_buffer = ReceiveBuffer::default();
        let mut result = None;
        while result.is_none() && clock::now() < deadline {
            let timeout = deadline
                .min(transport::get_earliest_deadline(&self.datagram_transports))
                .duration_since(clock::now());
            self.mio_poll.poll(&mut poll_events, Some(timeout)).ok();
            poll_events.iter().for_each(|poll_event| {
                transport::dispatch_token(&mut self.datagram_transports, poll_event.token())
            });
            for datagram_transport in &mut self.datagram_transports {
                datagram_transport.receive_datagrams(clock::now(), &mut receive_buffer);
                receive_buffer.drain_batches(|source_endpoint, bytes, segment_size| {
                    result = result.take().or_else(|| {
                        bytes
                            .chunks(segment_size)
                            .find_map(|datagram| handle_datagram(source_endpoint, datagram))
                    });
                });
                let dial_addresses = JoinerDialAddresses {
                    peer_addresses: &self.peer_addresses,
                    unverified_addresses: &self.unverified_addresses,
                };
                datagram_transport.poll_connections(clock::now(), &dial_addresses);
            }
        }
        result
    }

    /// Describes the addresses that were tried, and any known reasons for failure.
    pub fn describe_attempts(&self) -> String {
        let lan_description = self
            .config
            .beacons
            .then(|| "every local network".to_owned());
        let mut attempted_addresses: Vec<_> = self
            .peer_addresses
            .iter()
            .map(ToString::to_string)
            .chain(lan_description)
            .collect();
        attempted_addresses.extend(
            attempted_addresses
                .is_empty()
                .then(|| "no address".to_owned()),
        );
        let active_fallback_modes =
            self.datagram_transports
                .iter()
                .flat_map(|datagram_transport| {
                    datagram_transport.list_active_fallback_modes(clock::now())
                });
        let failure_notes = self
            .setup_errors
            .iter()
            .cloned()
            .chain(active_fallback_modes.map(|fallback_mode| fallback_mode.to_string()));
        format!(
            "Tried {}{}",
            attempted_addresses.join(", "),
            failure_notes
                .map(|failure_note| format!("; {failure_note}"))
                .collect::<String>()
        )
    }
}

/// Exchanges `pairing_code` for its invite token, through a member on one of this machine's LANs.
pub fn redeem_pairing_code(
    pairing_code: PairingCode,
    config: &NodeConfig,
    timeout: Duration,
    firewall_rules: &JoinerFirewallRules,
) -> anyhow::Result<InviteToken> {
    let beacons_enabled_config = NodeConfig {
        beacons: true,
        ..config.clone()
    };
    let mut join_client = JoinClient::new(
        &beacons_enabled_config,
        UdpSocketSet::listen(config.listen_port, false)?,
        Vec::new(),
        firewall_rules,
    )?;
    let mut pairing_client = PairingClient::new(pairing_code, &mut clock::create_rng());
    let mut retry_timer = BackoffTimer::default();
    let mut deadline = clock::now() + timeout;
    let mut rejection_reason = None;
    while clock::now() < deadline {
        if retry_timer.fire_if_expired(clock::now(), JOIN_RETRY_INTERVAL_RANGE) {
            join_client.send_to_all_endpoints(&pairing_client.build_start_datagram())?;
        }
        match join_client.receive_until(
            retry_timer.deadline.min(deadline),
            |source_endpoint, datagram| {
                Some((source_endpoint, pairing_client.handle_datagram(datagram)?))
            },
        ) {
            Some((_, PairingClientAction::Invited(invite_token))) => return Ok(invite_token),
            Some((source_endpoint, PairingClientAction::Send(proof_datagram))) => {
                join_client.reply_on_lan(source_endpoint, &proof_datagram)
            }
            Some((_, PairingClientAction::Rejected(reason))) => {
                rejection_reason.get_or_insert(reason);
                deadline.set_if_earlier(clock::now() + JOIN_REJECTION_GRACE_PERIOD);
            }
            None => {}
        }
    }
    rejection_reason.map_or(Ok(()), Err)?;
    let error_message = format!(
        "no machine on this one's networks answered for that code in {}. A code lasts ten minutes, and works on a LAN that has the inviter or a member that reaches it. \
         Check that the inviter is running. A firewall on either machine may also drop UDP port {} or {}",
        humantime::format_duration(timeout),
        crate::link::BEACON_PORT,
        config.listen_port
    );
    let error_report = ErrorReport::new(error_message)
        .with_code(ErrorCode::Unreachable)
        .with_remedy(
            Remedy::new("check the firewalls", RemedyAction::Diagnose)
                .on_remote_node("both machines"),
        )
        .with_remedy(
            Remedy::new(
                "get an invite that works from another network",
                RemedyAction::Invite,
            )
            .on_remote_node("the inviter"),
        );
    bail!(join_client.add_firewall_hint(error_report))
}

/// Sends join requests to the invite's addresses, the config's peers and every LAN, until the
/// inviter responds or `timeout` expires.
pub fn enrol_with_invite(
    invite_token: &InviteToken,
    joiner: &mut Joiner,
    config: &NodeConfig,
    udp_sockets: UdpSocketSet,
    timeout: Duration,
    firewall_rules: &JoinerFirewallRules,
) -> anyhow::Result<PersistedState> {
    let invite_udp_addresses = invite_token
        .udp_endpoints
        .iter()
        .map(|address| PeerAddress::new(TransportScheme::Udp, *address));
    let mut peer_addresses: Vec<_> = invite_token
        .verified_addresses
        .iter()
        .cloned()
        .chain(invite_udp_addresses)
        .collect();
    peer_addresses.extend_from_slice(&config.peers);
    let mut unverified_addresses = invite_token.unverified_addresses.clone();
    unverified_addresses.retain(|address| !peer_addresses.contains(address));
    let mut join_client = JoinClient::new(
        config,
        udp_sockets,
        [&peer_addresses[..], &unverified_addresses].concat(),
        firewall_rules,
    )?;
    join_client
        .unverified_addresses
        .clone_from(&unverified_addresses);
    join_client
        .resolved_endpoints
        .retain(|(peer_address, endpoint)| {
            !unverified_addresses.contains(peer_address) || is_dialable(endpoint.remote_address)
        });
    let mut inbound_endpoints = VecDeque::new();
    let mut rng = clock::create_rng();
    let mut retry_timer = BackoffTimer::default();
    let deadline = clock::now() + timeout;
    while clock::now() < deadline {
        retry_timer.fire_if_expired(clock::now(), JOIN_RETRY_INTERVAL_RANGE);
        let join_request = joiner.create_join_request(&mut rng);
        join_client.send_to_all_endpoints(&join_request)?;
        for inbound_endpoint in &inbound_endpoints {
            join_client.send_datagram(*inbound_endpoint, &join_request);
        }
        let handle_datagram = |source_endpoint: Endpoint, datagram: &[u8]| {
            if !config.advertise_endpoints.is_empty() {
                record_inbound_endpoint(&mut inbound_endpoints, source_endpoint, datagram);
            }
            Some((source_endpoint, joiner.handle_join_response(datagram)?))
        };
        if let Some((responder_endpoint, enrolment_result)) =
            join_client.receive_until(retry_timer.deadline.min(deadline), handle_datagram)
        {
            let responder_address = (!responder_endpoint.is_stream())
                .then(|| PeerAddress::new(TransportScheme::Udp, responder_endpoint.remote_address));
            // The addresses saved in `invite_bootstrap_addresses` are trusted, so an unverified
            // address is saved only if the inviter's response arrived from that address.
            peer_addresses.extend(
                unverified_addresses.into_iter().find(|address| {
                    Endpoint::from_peer_address(address) == Some(responder_endpoint)
                }),
            );
            peer_addresses.retain(|address| Some(address) != responder_address.as_ref());
            return Ok(PersistedState {
                invite_bootstrap_addresses: responder_address
                    .into_iter()
                    .chain(peer_addresses)
                    .collect(),
                ..enrolment_result?.into()
            });
        }
    }
    let inviter_port = peer_addresses
        .iter()
        .find(|address| !address.uses_stream_transport())
        .map_or(DEFAULT_PORT, |address| address.port);
    let error_report = ErrorReport::new(format!(
        "the inviter did not answer in {}. {}.\n\
         Check that the daemon is running on the inviter, or on a member that has been linked to it since the invite was made, \
         and that UDP port {inviter_port} reaches a member. \
         If a member has an address that is not listed, join again with `--peer HOST:PORT`",
        humantime::format_duration(timeout),
        join_client.describe_attempts()
    )).with_code(ErrorCode::Unreachable);
    let error_report = if let Some(local_endpoint) = config.advertise_endpoints.first() {
        error_report.with_remedy(
            Remedy::new(
                "join with `--timeout 1m` through an inviter that is behind a NAT",
                RemedyAction::set_config("peers", local_endpoint),
            )
            .on_remote_node("the inviter"),
        )
    } else if join_client
        .peer_addresses
        .iter()
        .any(PeerAddress::uses_stream_transport)
    {
        error_report.with_sentence("If this network has a proxy, give it with `--proxy`")
    } else {
        error_report.with_remedy(
            Remedy::new(
                "join from a network that blocks UDP",
                RemedyAction::set_config("websocket_port", 443),
            )
            .on_remote_node("a member with a public address, before creating a new invite"),
        )
    };
    bail!(join_client.add_firewall_hint(error_report))
}

/// Records the sender of `datagram` if it is a handshake initiation. A joiner with a public address
/// can reach a member behind a NAT only at the address from which that member dials it.
fn record_inbound_endpoint(
    inbound_endpoints: &mut VecDeque<Endpoint>,
    source_endpoint: Endpoint,
    datagram: &[u8],
) {
    let frame_type = datagram.first().copied().and_then(FrameType::from_byte);
    let reply_endpoint =
        Endpoint::new_udp(source_endpoint.remote_address, source_endpoint.local_ip);
    if frame_type == Some(FrameType::HandshakeInitiation)
        && !source_endpoint.is_stream()
        && is_dialable(source_endpoint.remote_address)
        && !inbound_endpoints.contains(&reply_endpoint)
    {
        inbound_endpoints.truncate(MAX_INBOUND_ENDPOINTS - 1);
        inbound_endpoints.push_front(reply_endpoint);
    }
}
