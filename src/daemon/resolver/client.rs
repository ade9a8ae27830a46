//! Sends a DNS query to a list of servers. The query and the response are passed through
//! unmodified.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::ip::dns::{self, ResponseCode};
use crate::os::{self, ResolverConfig};
use crate::time::{Duration, seconds};

/// Maximum delay before the next DNS server is queried. This delay is below the 5 s timeout of a
/// client's stub resolver, which would otherwise expire before a second server could respond.
const MAX_DNS_FAILOVER_DELAY: Duration = seconds(3);
/// The size of the buffer for a UDP DNS response, unless the query advertises a larger EDNS payload
/// size. Some servers ignore a smaller advertised size.
const MIN_RECEIVE_BUFFER_LEN: usize = 4096;

#[derive(Clone, Copy)]
pub enum DnsQueryRoute {
    /// The query is routed like any other program's traffic.
    Default,
    OutsideTunnel,
}

/// Queries the servers in order, and returns the first response that is not a server's failure.
/// A slow server's response is still accepted after failover. If every server fails, returns the
/// first failure response, or `None` if there was none.
pub async fn query_dns_servers(
    dns_query: &[u8],
    resolver_config: &ResolverConfig,
    query_route: DnsQueryRoute,
) -> Option<Vec<u8>> {
    let dns_server_failover_delay = resolver_config.timeout.min(MAX_DNS_FAILOVER_DELAY);
    let mut untried_servers = resolver_config.servers.iter();
    let mut pending_queries = FuturesUnordered::new();
    let mut failure_response = None;
    loop {
        if let Some(server_address) = untried_servers.next() {
            pending_queries.push(query_dns_server(
                dns_query,
                *server_address,
                resolver_config,
                query_route,
            ));
        }
        match timeout(dns_server_failover_delay, pending_queries.next()).await {
            Ok(None) => return failure_response,
            Ok(Some(Ok(response))) if !is_server_failure(&response) => return Some(response),
            Ok(Some(Ok(response))) => _ = failure_response.get_or_insert(response),
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

/// Returns whether `dns_response` has a code on which the system resolver would try the next
/// server.
fn is_server_failure(dns_response: &[u8]) -> bool {
    matches!(
        dns::get_response_code(dns_response),
        Some(ResponseCode::ServerFailure | ResponseCode::NotImplemented | ResponseCode::Refused)
    )
}

async fn query_dns_server(
    dns_query: &[u8],
    server_address: SocketAddr,
    resolver_config: &ResolverConfig,
    query_route: DnsQueryRoute,
) -> io::Result<Vec<u8>> {
    let tcp_query_timeout = resolver_config.timeout * resolver_config.attempts;
    let run_tcp_exchange = async || {
        let connect_future = connect_tcp(server_address, query_route, tcp_query_timeout);
        timeout(tcp_query_timeout, async {
            exchange_dns_over_tcp(dns_query, connect_future.await?).await
        })
        .await?
    };
    if resolver_config.use_tcp {
        return run_tcp_exchange().await;
    }
    let socket = connect_udp(server_address, query_route).await?;
    for _ in 0..resolver_config.attempts {
        if let Ok(response) =
            timeout(resolver_config.timeout, exchange_udp(dns_query, &socket)).await
        {
            let dns_response = response?;
            drop(socket);
            return if dns::is_truncated(&dns_response) {
                run_tcp_exchange().await
            } else {
                Ok(dns_response)
            };
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

pub async fn connect_udp(
    server_address: SocketAddr,
    query_route: DnsQueryRoute,
) -> io::Result<UdpSocket> {
    if let DnsQueryRoute::OutsideTunnel = query_route {
        let socket = os::udp::connect_outside_tunnel(server_address)?;
        socket.set_nonblocking(true)?;
        return UdpSocket::from_std(socket);
    }
    let unspecified_address: IpAddr = match server_address {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((unspecified_address, 0)).await?;
    socket.connect(server_address).await?;
    Ok(socket)
}

async fn connect_tcp(
    server_address: SocketAddr,
    query_route: DnsQueryRoute,
    timeout: Duration,
) -> io::Result<TcpStream> {
    if let DnsQueryRoute::Default = query_route {
        return TcpStream::connect(server_address).await;
    }
    let tcp_stream = spawn_blocking(move || os::tcp::connect(server_address, timeout)).await??;
    tcp_stream.set_nonblocking(true)?;
    TcpStream::from_std(tcp_stream)
}

/// Sends `dns_query` once on a connected socket, and waits for a response with its id.
pub async fn exchange_udp(dns_query: &[u8], socket: &UdpSocket) -> io::Result<Vec<u8>> {
    socket.send(dns_query).await?;
    let mut buffer = vec![0; dns::get_max_udp_payload_size(dns_query).max(MIN_RECEIVE_BUFFER_LEN)];
    loop {
        let received_len = socket.recv(&mut buffer).await?;
        if dns::is_response_to_query(dns_query, &buffer[..received_len]) {
            buffer.truncate(received_len);
            return Ok(buffer);
        }
    }
}

async fn exchange_dns_over_tcp(dns_query: &[u8], mut tcp_stream: TcpStream) -> io::Result<Vec<u8>> {
    let query_len = u16::try_from(dns_query.len()).map_err(io::Error::other)?;
    tcp_stream
        .write_all(&[&query_len.to_be_bytes(), dns_query].concat())
        .await?;
    let mut dns_response = vec![0; tcp_stream.read_u16().await?.into()];
    tcp_stream.read_exact(&mut dns_response).await?;
    if dns::is_response_to_query(dns_query, &dns_response) {
        Ok(dns_response)
    } else {
        Err(io::ErrorKind::InvalidData.into())
    }
}
