//! An exit node's DNS forwarder: it resolves its clients' queries from the hosts file, and otherwise
//! sends them to the servers that the host uses.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::sync::Semaphore;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::client::{DnsQueryRoute, query_dns_servers};
use crate::daemon::shared::SharedDaemonState;
use crate::ip::dns::{self, HostsTable, ResponseCode};
use crate::node::NodeEvent;
use crate::os;
use crate::time::{Duration, seconds};

/// Maximum number of queries in progress, each of which uses up to three sockets. Further queries
/// get SERVFAIL.
const MAX_CONCURRENT_QUERIES: usize = 1024;
/// Overall timeout for a query, regardless of the host's configured `timeout` and `attempts`.
const DNS_QUERY_TIMEOUT: Duration = seconds(30);

#[derive(Default)]
struct HostsCache {
    /// The hosts file's modification time and length when `table` was parsed.
    file_version: Option<(SystemTime, u64)>,
    hosts_table: HostsTable,
}

impl HostsCache {
    /// Returns the parsed hosts file. The file is parsed again only if it has changed, because a
    /// blocklist can have 100,000 lines.
    async fn load_table(&mut self) -> &HostsTable {
        let file_metadata = std::fs::metadata(os::get_hosts_file_path()).ok();
        let file_mtime_and_len = file_metadata
            .and_then(|file_metadata| Some((file_metadata.modified().ok()?, file_metadata.len())));
        if file_mtime_and_len != self.file_version {
            let read_hosts_table = || {
                let bytes = std::fs::read(os::get_hosts_file_path()).unwrap_or_default();
                HostsTable::parse(&String::from_utf8_lossy(&bytes))
            };
            self.hosts_table = spawn_blocking(read_hosts_table).await.unwrap_or_default();
            self.file_version = file_mtime_and_len;
        }
        &self.hosts_table
    }
}

pub async fn forward_client_queries(daemon_state: SharedDaemonState) {
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    let query_permits = Arc::new(Semaphore::new(MAX_CONCURRENT_QUERIES));
    let mut hosts_cache = HostsCache::default();
    loop {
        let (client_id, query_id, dns_query) = match event_receiver.recv().await {
            Ok(NodeEvent::ForwardedDnsQueryReceived {
                dns_client_node_id: client_node_id,
                query_id,
                dns_query_bytes: dns_query,
            }) => (client_node_id, query_id, dns_query),
            Err(RecvError::Closed) => return,
            _ => continue,
        };
        let hosts_file_dns_response = hosts_cache.load_table().await.build_response(&dns_query);
        let query_permit = query_permits.clone().try_acquire_owned();
        let daemon_state = daemon_state.clone();
        tokio::spawn(async move {
            let dns_response = match query_permit {
                _ if hosts_file_dns_response.is_some() => hosts_file_dns_response,
                Ok(_permit) => query_system_dns_servers(&dns_query).await,
                Err(_) => None,
            };
            let build_servfail_response =
                || dns::build_dns_error_response(&dns_query, ResponseCode::ServerFailure);
            if let Some(response) = dns_response.or_else(build_servfail_response) {
                daemon_state.node_handle.post_to_node(move |node, now| {
                    node.send_forwarded_dns_response(now, client_id, query_id, &response)
                });
            }
        });
    }
}

/// Queries the host's DNS servers. The configuration is read for each query, so a change applies
/// immediately.
async fn query_system_dns_servers(dns_query: &[u8]) -> Option<Vec<u8>> {
    let resolver_config = os::read_resolver_config();
    let response_future = query_dns_servers(dns_query, &resolver_config, DnsQueryRoute::Default);
    timeout(DNS_QUERY_TIMEOUT, response_future).await.ok()?
}
