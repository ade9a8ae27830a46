//! Endpoints and host addresses of the underlay network.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::wire::address::PeerAddress;

/// The kind of transport that carries a path's datagrams. The daemon implements `DatagramTransport`
/// for each kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TransportKind {
    Udp,
    /// An outgoing WebSocket, which this node opens when it has data to send. The value is a hash
    /// of the peer address.
    DialledWebSocket(u32),
    /// An incoming WebSocket. The value is the connection id that the WebSocket transport assigned.
    AcceptedWebSocket(u32),
}

impl TransportKind {
    /// Whether the transport delivers every datagram, of any size, unless the whole connection
    /// fails. A link over such a transport has no retransmission, congestion control or MTU
    /// discovery.
    pub fn is_reliable(self) -> bool {
        match self {
            Self::Udp => false,
            Self::DialledWebSocket(_) | Self::AcceptedWebSocket(_) => true,
        }
    }

    pub fn is_websocket(self) -> bool {
        matches!(self, Self::DialledWebSocket(_) | Self::AcceptedWebSocket(_))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::DialledWebSocket(_) | Self::AcceptedWebSocket(_) => "websocket",
        }
    }
}

/// The remote end of a network path, with the local address from which the remote end expects
/// datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub remote_address: SocketAddr,
    /// The source IP address. If `None`, the operating system selects the address.
    pub local_ip: Option<IpAddr>,
    /// The index of the egress interface. If `None`, the routing table selects the interface. For a
    /// received datagram, a transport reports the arrival interface here, for
    /// [`get_reply_path`](super::egress::get_reply_path).
    pub interface_index: Option<u32>,
    /// Whether `remote_address` is on the link of `interface` but outside that interface's subnets,
    /// so that routers are bypassed. A transport sets this flag for a datagram that arrived by
    /// broadcast or multicast.
    pub on_link: bool,
    pub transport_kind: TransportKind,
}

impl Endpoint {
    pub fn new_udp(remote_address: SocketAddr, local_ip: Option<IpAddr>) -> Self {
        Self {
            remote_address,
            local_ip,
            interface_index: None,
            on_link: false,
            transport_kind: TransportKind::Udp,
        }
    }

    /// Converts a peer address to an endpoint. Returns `None` for a UDP host name, which the daemon
    /// must resolve first. A WebSocket host name may be reachable only through a proxy, so its
    /// endpoint has the unspecified IP address.
    pub fn from_peer_address(peer_address: &PeerAddress) -> Option<Self> {
        if !peer_address.uses_stream_transport() {
            return peer_address.to_socket_address().map(Self::from);
        }
        let address_hash =
            crate::crypto::hash_truncated("stream", &[peer_address.to_string().as_bytes()]);
        let unspecified_address = (std::net::Ipv4Addr::UNSPECIFIED, peer_address.port).into();
        Some(Self {
            transport_kind: TransportKind::DialledWebSocket(u32::from_be_bytes(address_hash)),
            ..peer_address
                .to_socket_address()
                .unwrap_or(unspecified_address)
                .into()
        })
    }

    pub fn is_stream(self) -> bool {
        self.transport_kind != TransportKind::Udp
    }

    /// Returns whether the operating system chooses both the egress interface and the source
    /// address.
    pub fn is_unbound(self) -> bool {
        self.local_ip.is_none() && self.interface_index.is_none()
    }

    pub fn has_same_remote_end(self, other_endpoint: Self) -> bool {
        self.remote_address == other_endpoint.remote_address
            && self.transport_kind == other_endpoint.transport_kind
    }

    /// Returns whether `self` and `other_endpoint` have the same remote end, and share an interface
    /// or a source address. An unbound endpoint matches every path to its remote end.
    pub fn is_same_path(self, other_endpoint: Self) -> bool {
        self.has_same_remote_end(other_endpoint)
            && (self.interface_index == other_endpoint.interface_index
                || self.local_ip.is_some() && self.local_ip == other_endpoint.local_ip
                || self.is_unbound()
                || other_endpoint.is_unbound())
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(remote_address: SocketAddr) -> Self {
        Self::new_udp(remote_address, None)
    }
}

/// An address of one of the host's working interfaces, other than loopback and Hopvine's own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostAddress {
    pub interface_index: u32,
    pub ip_with_prefix: IpNet,
    /// Whether the interface supports broadcast, in which case LAN discovery beacons are sent on
    /// the interface.
    pub is_lan: bool,
    /// The interface has a default route for this address's family.
    pub has_default_route: bool,
    /// The interface's rate in bits per second. Zero if unknown.
    pub capacity_bps: u64,
    /// Whether the config declares the interface to be a slow shared channel with no link-layer
    /// retries.
    pub is_radio: bool,
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Whether this node may dial `address`, which another node supplied.
pub fn is_dialable(address: SocketAddr) -> bool {
    let canonical_ip = address.ip().to_canonical();
    let is_broadcast =
        matches!(canonical_ip, IpAddr::V4(canonical_ip) if canonical_ip.is_broadcast());
    let is_special_purpose = canonical_ip.is_unspecified()
        || canonical_ip.is_multicast()
        || canonical_ip.is_loopback()
        || is_broadcast;
    address.port() != 0 && !is_special_purpose && !is_link_local(canonical_ip)
}
