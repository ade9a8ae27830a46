//! The daemon's DNS client. This file resolves the hostnames of peers and proxies, which are needed
//! to establish the tunnel.

mod client;
pub mod forwarder;
pub mod link_local;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Context;
use tokio::sync::Semaphore;

use crate::ip::dns::{self, DnsAddressFamily};
use crate::ip::tcp::happy_eyeballs::interleave_families;
use crate::os::{self, ResolverConfig};
use crate::time::{Duration, seconds};
use crate::wire::address::PeerAddress;
use client::DnsQueryRoute;

/// The retransmission interval (`DNS_SERVER_TIMEOUT`) and the number of transmissions
/// (`DNS_SERVER_ATTEMPTS`) for each DNS server.
const DNS_SERVER_TIMEOUT: Duration = seconds(1);
const DNS_SERVER_ATTEMPTS: u32 = 3;

/// Maximum number of concurrent asynchronous DNS lookups. A lookup cannot be cancelled, and
/// occupies a thread of the blocking pool, which the state saver and the host reconciler also need.
const MAX_CONCURRENT_LOOKUPS: usize = 4;
const DNS_LOOKUP_TIMEOUT: Duration = seconds(5);
const MAX_CACHED_NAMES: usize = 256;
const MAX_ADDRESSES_PER_NAME: usize = 64;

/// Resolves the names of peers and proxies for one node. Clones share their state.
#[derive(Clone)]
pub struct UnderlayResolver {
    /// Whether an exit node is in use, in which case the host's resolver works only once the tunnel
    /// is up.
    uses_exit_node: Arc<AtomicBool>,
    lookup_permits: Arc<Semaphore>,
    cached_addresses: Arc<Mutex<BTreeMap<String, Vec<SocketAddr>>>>,
}

impl Default for UnderlayResolver {
    fn default() -> Self {
        Self {
            uses_exit_node: Arc::default(),
            lookup_permits: Arc::new(Semaphore::new(MAX_CONCURRENT_LOOKUPS)),
            cached_addresses: Arc::default(),
        }
    }
}

impl UnderlayResolver {
    pub fn set_uses_exit_node(&self, uses_exit_node: bool) {
        self.uses_exit_node.store(uses_exit_node, Ordering::Relaxed);
    }

    /// Resolves `peer_address`, bypassing the tunnel if an exit node is in use. It blocks the
    /// calling thread, which must not be one that runs async tasks.
    fn resolve_blocking(&self, peer_address: &PeerAddress) -> io::Result<Vec<SocketAddr>> {
        let (hostname, port) = (peer_address.host.as_str(), peer_address.port);
        if self.uses_exit_node.load(Ordering::Relaxed) && hostname.parse::<IpAddr>().is_err() {
            let resolved_addresses =
                os::build_runtime()?.block_on(resolve_outside_tunnel(hostname));
            if !resolved_addresses.is_empty() {
                return Ok(resolved_addresses
                    .into_iter()
                    .map(|ip| (ip, port).into())
                    .collect());
            }
        }
        Ok((hostname, port).to_socket_addrs()?.collect())
    }

    /// Resolves `peer_address` on a blocking thread, within `DNS_LOOKUP_TIMEOUT`.
    pub async fn resolve_address(
        &self,
        peer_address: &PeerAddress,
    ) -> anyhow::Result<Vec<SocketAddr>> {
        let lookup_permit = self.lookup_permits.clone().acquire_owned().await?;
        let (resolver, peer_address) = (self.clone(), peer_address.clone());
        let lookup_task = tokio::task::spawn_blocking(move || {
            let _permit = lookup_permit;
            resolver.resolve_blocking(&peer_address)
        });
        let lookup_result = tokio::time::timeout(DNS_LOOKUP_TIMEOUT, lookup_task).await;
        Ok(lookup_result.ok().context("the DNS lookup timed out")???)
    }

    /// Resolves `peer_address` on the calling thread, which it blocks. While a lookup fails, the
    /// last result is used, because the resolver may be behind the tunnel.
    pub fn resolve_with_cache(
        &self,
        peer_address: &PeerAddress,
    ) -> anyhow::Result<Vec<SocketAddr>> {
        let lookup_result = self.resolve_blocking(peer_address);
        let cache_key = peer_address.format_host_and_port();
        let mut resolved_address_cache = self
            .cached_addresses
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        match lookup_result {
            Ok(resolved_addresses) => {
                if resolved_address_cache.len() == MAX_CACHED_NAMES {
                    resolved_address_cache.clear();
                }
                let mut resolved_addresses = Vec::from(interleave_families(resolved_addresses));
                resolved_addresses.truncate(MAX_ADDRESSES_PER_NAME);
                resolved_address_cache.insert(cache_key, resolved_addresses.clone());
                Ok(resolved_addresses)
            }
            Err(error) => resolved_address_cache
                .get(&cache_key)
                .cloned()
                .with_context(|| format!("cannot resolve {}: {error}", peer_address.host)),
        }
    }
}

async fn resolve_outside_tunnel(hostname: &str) -> Vec<IpAddr> {
    let resolver_config = ResolverConfig {
        servers: os::list_network_name_servers(),
        timeout: DNS_SERVER_TIMEOUT,
        attempts: DNS_SERVER_ATTEMPTS,
        use_tcp: false,
    };
    let resolve_address_family = async |address_family| {
        let query_id = u16::from_be_bytes(os::clock::create_rng().generate_bytes());
        let dns_query = dns::build_address_query(query_id, hostname, address_family)?;
        let dns_response =
            client::query_dns_servers(&dns_query, &resolver_config, DnsQueryRoute::OutsideTunnel)
                .await?;
        dns::parse_answer_addresses(&dns_response).ok()
    };
    let (ipv4_addresses, ipv6_addresses) = tokio::join!(
        resolve_address_family(DnsAddressFamily::V4),
        resolve_address_family(DnsAddressFamily::V6)
    );
    [ipv4_addresses, ipv6_addresses]
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}
