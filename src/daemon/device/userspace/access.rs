//! Decides which clients may use the proxy and the port forwards, based on the owner of the
//! client's socket.

use std::net::SocketAddr;

use crate::api::config::{ANY_PROXY_USER, NodeConfig};
use crate::os::control::LocalUser;
use crate::os::socket_owner::{SocketOwnerLookup, SocketProtocol};

pub struct ProxyAccessControl {
    socket_owners: SocketOwnerLookup,
    /// The daemon's user and those in `proxy_users`. `None` allows every client.
    allowed_users: Option<Vec<LocalUser>>,
}

impl ProxyAccessControl {
    pub fn new(config: &NodeConfig) -> Self {
        let find_user = |user_name: &String| {
            let local_user = LocalUser::from_name_or_id(user_name);
            if local_user.is_none() {
                tracing::warn!("proxy_users: this machine has no user {user_name:?}");
            }
            local_user
        };
        let user_names = &config.proxy_users;
        let is_proxy_user_restricted = !user_names
            .iter()
            .any(|user_name| user_name == ANY_PROXY_USER);
        Self {
            socket_owners: SocketOwnerLookup::default(),
            allowed_users: is_proxy_user_restricted.then(|| {
                let listed_users = user_names.iter().filter_map(find_user);
                listed_users.chain(LocalUser::current()).collect()
            }),
        }
    }

    /// Returns whether the socket at `client_address` may use the listener at `server_address`. A
    /// socket with an unknown owner is rejected.
    pub fn is_allowed(
        &mut self,
        protocol: SocketProtocol,
        client_address: SocketAddr,
        server_address: SocketAddr,
    ) -> bool {
        let Some(allowed_users) = &self.allowed_users else {
            return true;
        };
        let is_owner_allowed = |socket_owner_user: &LocalUser| {
            allowed_users.contains(socket_owner_user) || socket_owner_user.is_privileged()
        };
        let rejection_reason = match self.socket_owners.find_owners(
            protocol,
            client_address,
            server_address,
        ) {
            Err(error) => format!("reading the socket table failed: {error}"),
            Ok(owner_users) if owner_users.is_empty() || owner_users.contains(&None) => format!(
                "its socket has no known owner, as it is closed or on another host. `proxy_users = [\"{ANY_PROXY_USER}\"]` admits every client"
            ),
            Ok(owner_users) if owner_users.iter().flatten().all(is_owner_allowed) => return true,
            Ok(_) => "its socket belongs to a user who is not in `proxy_users`".to_owned(),
        };
        tracing::warn!("refused client {client_address} at {server_address}: {rejection_reason}");
        false
    }

    /// Applies [`is_allowed`](Self::is_allowed) to an accepted connection.
    pub fn is_client_connection_allowed(&mut self, client_stream: &mio::net::TcpStream) -> bool {
        match (client_stream.peer_addr(), client_stream.local_addr()) {
            (Ok(client_address), Ok(server_address)) => {
                self.is_allowed(SocketProtocol::Tcp, client_address, server_address)
            }
            _ => self.allowed_users.is_none(),
        }
    }
}
