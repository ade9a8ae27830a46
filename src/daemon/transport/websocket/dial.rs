//! Opens the TCP connection for a WebSocket, directly or through an HTTP proxy. Connecting blocks,
//! so each dial runs on its own thread.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, anyhow, ensure};
use mio::{Events, Interest, Poll, Token};

use super::destination::AttachedNetworks;
use super::http_proxy::{PROXY_RESPONSE_TIMEOUT, ProxyTargetUnreachableError, open_proxy_tunnel};
use crate::api::config::proxy::UpstreamHttpProxy;
use crate::daemon::resolver::UnderlayResolver;
use crate::ip::tcp::happy_eyeballs::{
    CONNECTION_ATTEMPT_DELAY, MAX_CONCURRENT_ATTEMPTS, interleave_families,
};
use crate::link::{UrlPublisherAddresses, WebSocketDialTarget};
use crate::os::{self, clock};
use crate::time::{Duration, Instant, seconds};

/// The connect timeout, measured from the start of the last attempt.
const DIAL_CONNECT_TIMEOUT: Duration = seconds(4);
/// The maximum number of addresses tried through a proxy. The limit is small because proxied
/// attempts are sequential.
const MAX_PROXY_DIAL_ADDRESSES: usize = 4;

/// Connects to `dial_target`, through `http_proxy` if one is given. Falls back to a
/// direct connection if the proxy is unreachable, as when a laptop has left the proxy's network.
pub fn connect_to_dial_target(
    dial_target: &WebSocketDialTarget,
    http_proxy: Option<&UpstreamHttpProxy>,
    attached_underlay_networks: &AttachedNetworks,
    resolver: &UnderlayResolver,
) -> anyhow::Result<TcpStream> {
    let connect_directly = || -> anyhow::Result<TcpStream> {
        Ok(connect_to_any(
            resolve_allowed_addresses(dial_target, attached_underlay_networks, resolver)?,
            attached_underlay_networks,
        )?)
    };
    let Some(http_proxy) = http_proxy else {
        return connect_directly();
    };
    let describe_proxy = || format!("through the proxy {http_proxy}");
    let mut result = Err(anyhow!(
        "{} has no address",
        dial_target.websocket_address.host
    ));
    let host_port_targets =
        match list_proxy_targets(dial_target, attached_underlay_networks, resolver) {
            Ok(host_port_targets) => host_port_targets,
            // The hub may be at a verified private address, which only a direct connection may use.
            Err(policy_error) => {
                return connect_directly().map_err(|error| {
                    if error.is::<io::Error>() {
                        error
                    } else {
                        policy_error
                    }
                });
            }
        };
    for host_port_target in host_port_targets {
        let connect_result =
            resolver
                .resolve_with_cache(&http_proxy.address)
                .and_then(|socket_addresses| {
                    Ok(connect_to_any(
                        socket_addresses,
                        attached_underlay_networks,
                    )?)
                });
        let mut tcp_stream = match connect_result {
            Ok(tcp_stream) => tcp_stream,
            Err(error) => {
                return connect_directly().map_err(|_| error.context(describe_proxy()));
            }
        };
        tcp_stream.set_nonblocking(false)?;
        tcp_stream.set_read_timeout(Some(PROXY_RESPONSE_TIMEOUT))?;
        tcp_stream.set_write_timeout(Some(PROXY_RESPONSE_TIMEOUT))?;
        result =
            open_proxy_tunnel(&mut tcp_stream, &host_port_target, http_proxy).map(|()| tcp_stream);
        let is_retryable = |error: &anyhow::Error| {
            error.is::<ProxyTargetUnreachableError>() || error.is::<io::Error>()
        };
        if !result.as_ref().is_err_and(is_retryable) {
            break;
        }
    }
    result.with_context(describe_proxy)
}

/// Returns the `HOST:PORT` values to request from a proxy. A hostname that a member has published
/// is never sent to the proxy, which might resolve the hostname to a private address.
fn list_proxy_targets(
    dial_target: &WebSocketDialTarget,
    attached_underlay_networks: &AttachedNetworks,
    resolver: &UnderlayResolver,
) -> anyhow::Result<Vec<String>> {
    let address = &dial_target.websocket_address;
    let resolved_addresses = match &dial_target.url_publisher {
        None if address.to_socket_address().is_none() && address.host != "localhost" => {
            return Ok(vec![address.format_host_and_port()]);
        }
        None => resolver.resolve_with_cache(address)?,
        // Behind a proxy there may be no external DNS. The hostname most likely refers to the
        // publishing member, so that member's published IP addresses are the fallback.
        Some(url_publisher) => resolver.resolve_with_cache(address).or_else(|error| {
            ensure!(
                !url_publisher.self_advertised_ips.is_empty(),
                "{error}. To let the proxy resolve it, add {address} to `peers`"
            );
            let published_ips = url_publisher.self_advertised_ips.iter();
            Ok(published_ips
                .map(|published_ip| SocketAddr::new(*published_ip, address.port))
                .collect())
        })?,
    };
    // The verified IP address is ignored, because on the proxy's network the same address may
    // belong to a different host.
    let url_publisher_addresses =
        dial_target
            .url_publisher
            .as_ref()
            .map(|_| UrlPublisherAddresses {
                last_udp_link_ip: None,
                self_advertised_ips: Vec::new(),
            });
    let resolved_addresses = interleave_families(retain_allowed_addresses(
        resolved_addresses,
        url_publisher_addresses.as_ref(),
        attached_underlay_networks,
    )?);
    let host_port_targets = resolved_addresses.iter().map(ToString::to_string);
    Ok(host_port_targets.take(MAX_PROXY_DIAL_ADDRESSES).collect())
}

fn resolve_allowed_addresses(
    dial_target: &WebSocketDialTarget,
    attached_underlay_networks: &AttachedNetworks,
    resolver: &UnderlayResolver,
) -> anyhow::Result<Vec<SocketAddr>> {
    retain_allowed_addresses(
        resolver.resolve_with_cache(&dial_target.websocket_address)?,
        dial_target.url_publisher.as_ref(),
        attached_underlay_networks,
    )
}

fn retain_allowed_addresses(
    socket_addresses: Vec<SocketAddr>,
    url_publisher_addresses: Option<&UrlPublisherAddresses>,
    attached_underlay_networks: &AttachedNetworks,
) -> anyhow::Result<Vec<SocketAddr>> {
    let (allowed_addresses, rejected_addresses): (Vec<_>, Vec<_>) =
        socket_addresses.into_iter().partition(|address| {
            attached_underlay_networks.is_dial_allowed(*address, url_publisher_addresses)
        });
    match rejected_addresses
        .first()
        .filter(|_| allowed_addresses.is_empty())
    {
        None => Ok(allowed_addresses),
        Some(address) if attached_underlay_networks.is_dial_allowed(*address, None) => {
            Err(anyhow!(
                "a member published this URL, and {} is a private address at which that member has not been seen. If you trust the URL, add it to `peers`",
                address.ip()
            ))
        }
        Some(address) => Err(anyhow!(
            "{} is a loopback, link-local or multicast address",
            address.ip()
        )),
    }
}

/// Races staggered connection attempts to `socket_addresses` (RFC 8305), and returns the first that
/// succeeds.
fn connect_to_any(
    socket_addresses: Vec<SocketAddr>,
    attached_underlay_networks: &AttachedNetworks,
) -> io::Result<TcpStream> {
    let mut untried_addresses = interleave_families(socket_addresses);
    let mut pending_connections: VecDeque<(Token, mio::net::TcpStream)> = VecDeque::new();
    let mut mio_poll = Poll::new()?;
    let mut poll_events = Events::with_capacity(MAX_CONCURRENT_ATTEMPTS);
    let mut last_error = io::ErrorKind::AddrNotAvailable.into();
    let mut next_attempt_at = Instant::ZERO;
    let mut deadline = Instant::ZERO;
    loop {
        let now = clock::now();
        while next_attempt_at <= now
            && let Some(address) = untried_addresses.pop_front()
        {
            let address = attached_underlay_networks
                .nat64_prefix
                .map_or(address, |nat64_prefix| {
                    nat64_prefix.translate_outbound(address)
                });
            match os::tcp::start_connect(address).map(mio::net::TcpStream::from_std) {
                Ok(mut tcp_stream) => {
                    let poll_token = Token(untried_addresses.len());
                    mio_poll.registry().register(
                        &mut tcp_stream,
                        poll_token,
                        Interest::WRITABLE,
                    )?;
                    if pending_connections.len() == MAX_CONCURRENT_ATTEMPTS {
                        pending_connections.pop_front();
                    }
                    pending_connections.push_back((poll_token, tcp_stream));
                    next_attempt_at = now + CONNECTION_ATTEMPT_DELAY;
                    deadline = now + DIAL_CONNECT_TIMEOUT;
                }
                Err(error) => last_error = error,
            }
        }
        if pending_connections.is_empty() {
            return Err(last_error);
        }
        let wake_deadline = if untried_addresses.is_empty() {
            deadline
        } else {
            next_attempt_at
        };
        if wake_deadline <= now {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "connection timed out",
            ));
        }
        match mio_poll.poll(&mut poll_events, Some(wake_deadline.duration_since(now))) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        }
        for poll_event in &poll_events {
            let pending_attempt_index = pending_connections
                .iter()
                .position(|(poll_token, _)| *poll_token == poll_event.token());
            let Some((_, mut tcp_stream)) =
                pending_attempt_index.and_then(|pending_attempt_index| {
                    pending_connections.remove(pending_attempt_index)
                })
            else {
                continue;
            };
            match tcp_stream
                .take_error()?
                .map_or_else(|| tcp_stream.peer_addr(), Err)
            {
                Ok(_) => {
                    mio_poll.registry().deregister(&mut tcp_stream)?;
                    return Ok(tcp_stream.into());
                }
                Err(error) => {
                    last_error = error;
                    next_attempt_at = now;
                }
            }
        }
    }
}
