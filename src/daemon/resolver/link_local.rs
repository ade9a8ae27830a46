//! Relays queries for link-local DNS servers to the node's resolver, for use with an exit node.
//!
//! A socket that sends to `fe80::53%wlan0` is bound to that interface, so no route can direct it
//! into the tunnel. The packet filter redirects its packets to the host's own address on that
//! interface, where this relay listens.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::client::{DnsQueryRoute, connect_udp, exchange_udp};
use crate::ip::dns;
use crate::os::{self, SystemDnsConfig};
use crate::time::{Duration, millis, seconds};

/// Maximum number of concurrent DNS exchanges, for UDP and TCP separately. Further queries are
/// dropped, and further connections are closed.
const MAX_CONCURRENT_DNS_EXCHANGES: usize = 512;
const MAX_DNS_QUERY_LENGTH: usize = 4096;
/// Timeout for a UDP exchange, equal to the longest time that an exit node may take to resolve a
/// query.
const DNS_UDP_TIMEOUT: Duration = seconds(30);
/// Timeout for a TCP connection. The node closes an idle connection sooner.
const DNS_TCP_TIMEOUT: Duration = seconds(300);
/// Delay after a socket error, such as running out of file descriptors.
const SOCKET_ERROR_DELAY: Duration = millis(100);

#[derive(Default)]
pub struct LinkLocalDnsRelay {
    relay_listeners: Option<DnsRelayListeners>,
}

struct DnsRelayListeners {
    /// The UDP port and the TCP port.
    udp_and_tcp_ports: [u16; 2],
    /// The relay's tasks. Dropping them closes the sockets.
    _tasks: JoinSet<()>,
}

impl LinkLocalDnsRelay {
    /// Runs the relay while `dns_config` directs every query to the node. A failure is reported
    /// only if the host uses a link-local server, because the host may lack IPv6 or NAT and need
    /// neither.
    pub async fn reconcile_relay(
        &mut self,
        packet_filter_state: &os::PacketFilterState,
        dns_config: &SystemDnsConfig,
    ) -> anyhow::Result<()> {
        let Err(error) = self.apply_redirect(packet_filter_state, dns_config).await else {
            return Ok(());
        };
        let mut name_servers = os::list_network_name_servers().into_iter();
        match name_servers.find(|server_address| is_link_local(server_address.ip())) {
            Some(server_address) => Err(error.context(format!(
                "cannot redirect queries for the link-local DNS server {} to the exit node",
                server_address.ip()
            ))),
            None => Ok(()),
        }
    }

    async fn apply_redirect(
        &mut self,
        packet_filter_state: &os::PacketFilterState,
        dns_config: &SystemDnsConfig,
    ) -> anyhow::Result<()> {
        let needs_dns_redirect =
            dns_config.handles_all_queries && os::resolver::REDIRECTS_LINK_LOCAL;
        if needs_dns_redirect && self.relay_listeners.is_none() {
            let relay_listeners =
                DnsRelayListeners::bind_and_spawn((dns_config.server, dns::DNS_PORT).into());
            self.relay_listeners = Some(relay_listeners.context("cannot open an IPv6 socket")?);
        }
        let _closed_after_removal = self.relay_listeners.take_if(|_| !needs_dns_redirect);
        let udp_and_tcp_ports = self
            .relay_listeners
            .as_ref()
            .map(|relay_listeners| relay_listeners.udp_and_tcp_ports);
        let (packet_filters, dns_config) = (packet_filter_state.clone(), dns_config.clone());
        let apply_dns_redirect_rules = move || {
            let redirect_interface_and_ports = udp_and_tcp_ports
                .map(|udp_and_tcp_ports| (dns_config.interface.as_str(), udp_and_tcp_ports));
            os::resolver::redirect_link_local_dns(
                &packet_filters,
                dns_config.node,
                redirect_interface_and_ports,
            )
        };
        spawn_blocking(apply_dns_redirect_rules).await?
    }
}

impl DnsRelayListeners {
    fn bind_and_spawn(resolver_address: SocketAddr) -> io::Result<Self> {
        let udp_socket = UdpSocket::from_std(bind_socket(Type::DGRAM)?.into())?;
        let tcp_listener_socket = bind_socket(Type::STREAM)?;
        tcp_listener_socket.listen(MAX_CONCURRENT_DNS_EXCHANGES as i32)?;
        let tcp_listener = TcpListener::from_std(tcp_listener_socket.into())?;
        let udp_and_tcp_ports = [
            udp_socket.local_addr()?.port(),
            tcp_listener.local_addr()?.port(),
        ];
        let mut dns_relay_tasks = JoinSet::new();
        dns_relay_tasks.spawn(relay_udp_dns_queries(
            Arc::new(udp_socket),
            resolver_address,
        ));
        dns_relay_tasks.spawn(relay_dns_tcp(tcp_listener, resolver_address));
        Ok(Self {
            udp_and_tcp_ports,
            _tasks: dns_relay_tasks,
        })
    }
}

fn bind_socket(socket_type: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV6, socket_type, None)?;
    socket.set_only_v6(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into())?;
    Ok(socket)
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Returns whether `client_address` is one of the host's link-local addresses, which is tested by
/// binding to it. The packet filter also drops other hosts' packets, unless its rules have just
/// been flushed.
fn is_local_client(mut client_address: SocketAddr) -> bool {
    client_address.set_port(0);
    is_link_local(client_address.ip()) && std::net::UdpSocket::bind(client_address).is_ok()
}

fn has_task_capacity<T: 'static>(exchange_tasks: &mut JoinSet<T>) -> bool {
    while exchange_tasks.try_join_next().is_some() {}
    exchange_tasks.len() < MAX_CONCURRENT_DNS_EXCHANGES
}

async fn relay_udp_dns_queries(socket: Arc<UdpSocket>, resolver_address: SocketAddr) {
    let mut exchange_tasks = JoinSet::new();
    let mut buffer = vec![0; MAX_DNS_QUERY_LENGTH];
    loop {
        let Ok((query_len, client_address)) = socket.recv_from(&mut buffer).await else {
            sleep(SOCKET_ERROR_DELAY).await;
            continue;
        };
        if is_local_client(client_address) && has_task_capacity(&mut exchange_tasks) {
            let (socket, dns_query) = (socket.clone(), buffer[..query_len].to_vec());
            exchange_tasks.spawn(timeout(DNS_UDP_TIMEOUT, async move {
                let upstream_socket = connect_udp(resolver_address, DnsQueryRoute::Default).await?;
                let dns_response = exchange_udp(&dns_query, &upstream_socket).await?;
                socket.send_to(&dns_response, client_address).await
            }));
        }
    }
}

async fn relay_dns_tcp(listener: TcpListener, resolver_address: SocketAddr) {
    let mut exchange_tasks = JoinSet::new();
    loop {
        let Ok((mut client_stream, client_address)) = listener.accept().await else {
            sleep(SOCKET_ERROR_DELAY).await;
            continue;
        };
        if is_local_client(client_address) && has_task_capacity(&mut exchange_tasks) {
            exchange_tasks.spawn(timeout(DNS_TCP_TIMEOUT, async move {
                let mut upstream_stream = TcpStream::connect(resolver_address).await?;
                tokio::io::copy_bidirectional(&mut client_stream, &mut upstream_stream).await
            }));
        }
    }
}
