//! The local node's self-signed roster record (`NodeAdvertisement`), which lists its subnet
//! prefixes, its supported features and the addresses at which it can be dialled.

use std::net::SocketAddr;

use crate::api::config::NodeConfig;
use crate::link::LinksView;
use crate::roster::membership::LocalMembership;
use crate::roster::record::{
    MAX_ADVERTISED_ADDRESS_BYTES, MAX_ADVERTISED_ADDRESSES, NodeAdvertisement,
};
use crate::roster::{MembershipStatus, subnet};
use crate::time::{Instant, RateLimit, TokenBucket, seconds};
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::features::FeatureSet;
use crate::wire::version::ReleaseVersion;

/// The rate limit on this node's advertisements. Without it, two machines with the same identity
/// would supersede each other's advertisements indefinitely.
const NODE_ADVERTISEMENT_RATE: RateLimit = RateLimit {
    per_second: 2,
    burst_size: 10,
};

pub struct AdvertiserContext<'a> {
    pub now: Instant,
    pub config: &'a NodeConfig,
    pub membership: &'a LocalMembership,
    pub links: LinksView<'a>,
}

pub enum AdvertisementUpdate {
    Unchanged,
    /// The advertisement's content has changed, but the rate limit allows no new record before
    /// `retry_at`.
    Deferred {
        retry_at: Instant,
    },
    /// A newly signed advertisement record, to be merged into the roster and flooded.
    Signed(Vec<u8>),
}

#[derive(Default)]
pub struct NodeAdvertiser {
    /// Whether IPv6 is enabled on the node's TUN interface. `None` until the daemon has reported
    /// the interface's state.
    ipv6_enabled: Option<bool>,
    rate_limiter: TokenBucket,
}

impl NodeAdvertiser {
    /// Records whether IPv6 is enabled on the TUN interface, and returns whether the value has
    /// changed.
    pub fn set_ipv6_enabled(&mut self, is_enabled: bool) -> bool {
        self.ipv6_enabled.replace(is_enabled) != Some(is_enabled)
    }

    pub fn sign_advertisement_if_changed(
        &mut self,
        advertiser_context: &AdvertiserContext<'_>,
    ) -> AdvertisementUpdate {
        let unix_seconds = advertiser_context.membership.roster.unix_millis() / 1000;
        let desired_advertisement = NodeAdvertisement {
            prefixes: advertiser_context
                .config
                .advertise_routes
                .iter()
                .map(|prefix| prefix.0)
                .collect(),
            features: FeatureSet::all_supported().with_feature(
                FeatureSet::IPV6_DISABLED,
                self.is_ipv6_disabled(advertiser_context),
            ),
            public_addresses: advertiser_context.list_addresses_to_advertise(),
            release_version: Some(ReleaseVersion::CURRENT),
            nameplates: (advertiser_context.membership.invites.iter())
                .filter_map(|invite| invite.get_active_nameplate(unix_seconds))
                .collect(),
        };
        let is_active_member =
            advertiser_context.membership.get_local_member().status == MembershipStatus::Active;
        let advertisement_record = advertiser_context
            .membership
            .sign_node_advertisement(desired_advertisement);
        let Some(advertisement_record) = advertisement_record.filter(|_| is_active_member) else {
            return AdvertisementUpdate::Unchanged;
        };
        if !self
            .rate_limiter
            .try_take_token(advertiser_context.now, NODE_ADVERTISEMENT_RATE)
        {
            let retry_at = advertiser_context.now + seconds(1) / NODE_ADVERTISEMENT_RATE.per_second;
            return AdvertisementUpdate::Deferred { retry_at };
        }
        AdvertisementUpdate::Signed(advertisement_record)
    }

    /// Returns whether to advertise IPv6 as disabled. Until the daemon reports the TUN interface's
    /// state, the value in the stored advertisement is used.
    fn is_ipv6_disabled(&self, advertiser_context: &AdvertiserContext<'_>) -> bool {
        let LocalMembership {
            local_identity: identity,
            roster,
            ..
        } = advertiser_context.membership;
        let was_ipv6_disabled =
            roster
                .get_node_advertisement(identity.node_id)
                .is_some_and(|(_, advertisement)| {
                    advertisement.features.contains(FeatureSet::IPV6_DISABLED)
                });
        advertiser_context.config.tun
            && self
                .ipv6_enabled
                .map_or(was_ipv6_disabled, |is_enabled| !is_enabled)
    }
}

impl AdvertiserContext<'_> {
    /// Returns the addresses to advertise: `advertise_endpoints` and then the detected addresses,
    /// each followed by their WebSocket addresses.
    fn list_addresses_to_advertise(&self) -> Vec<PeerAddress> {
        let mut addresses = Vec::new();
        let configured_addresses = &self.config.advertise_endpoints;
        for udp_addresses in [configured_addresses, &self.detect_udp_addresses()] {
            let websocket_addresses = match (&self.config.websocket_url, self.config.websocket_port)
            {
                (Some(websocket_url), _) => vec![websocket_url.clone()],
                (None, Some(port)) => (udp_addresses.iter())
                    .map(|udp_address| udp_address.to_websocket_address(port.get()))
                    .collect(),
                (None, None) => Vec::new(),
            };
            for address in udp_addresses.iter().cloned().chain(websocket_addresses) {
                if address.is_shareable() && !addresses.contains(&address) {
                    addresses.push(address);
                }
            }
        }
        // Release 0.1.0 reads only four addresses and ignores UDP host names.
        let is_udp_ip_address = |address: &PeerAddress| {
            !address.uses_stream_transport() && address.to_socket_address().is_some()
        };
        if let Some(ip_address_index @ 4..) = addresses.iter().position(is_udp_ip_address) {
            addresses[3..=ip_address_index].rotate_right(1);
        }
        let mut encoded_len = 0;
        addresses.retain(|address| {
            encoded_len += 1 + address.to_string().len();
            encoded_len <= MAX_ADVERTISED_ADDRESS_BYTES
        });
        addresses.truncate(MAX_ADVERTISED_ADDRESSES);
        addresses
    }

    /// Returns at most one address for each IP family at which this node is known to accept UDP.
    fn detect_udp_addresses(&self) -> Vec<PeerAddress> {
        // Members treat a node that advertises addresses as a hub, so a node that neither relays
        // nor accepts WebSockets detects none.
        if !self.config.relay && self.config.websocket_port.is_none() {
            return Vec::new();
        }
        let advertised_addresses = self
            .membership
            .roster
            .get_node_advertisement(self.membership.local_identity.node_id)
            .map(|(_, advertisement)| &advertisement.public_addresses);
        let advertised_udp_addresses =
            advertised_addresses
                .into_iter()
                .flatten()
                .filter(|address| {
                    !address.uses_stream_transport()
                        && !self.config.advertise_endpoints.contains(address)
                });
        let advertised_endpoints: Vec<SocketAddr> = advertised_udp_addresses
            .filter_map(PeerAddress::to_socket_address)
            .collect();
        let links_view = self.links;
        // A configured WebSocket listener is meant to be dialled, so the node's local addresses are
        // advertised without confirmation from peers.
        let listener_endpoints = self
            .config
            .websocket_port
            .map(|_| links_view.local_endpoints())
            .unwrap_or_default();
        let is_public_address = |address: &SocketAddr| subnet::is_public(address.ip());
        let select_for_family = |is_ipv4: bool| {
            let matches_family = |address: &SocketAddr| address.is_ipv4() == is_ipv4;
            let current_endpoint = advertised_endpoints.iter().copied().find(matches_family);
            let mut local_endpoints = listener_endpoints.iter().copied().filter(matches_family);
            let public_endpoint = local_endpoints.clone().find(is_public_address);
            links_view
                .find_public_address(is_ipv4, current_endpoint, public_endpoint)
                .or_else(|| local_endpoints.find(|_| is_ipv4))
        };
        [true, false]
            .into_iter()
            .filter_map(select_for_family)
            .map(|endpoint| PeerAddress::new(TransportScheme::Udp, endpoint))
            .collect()
    }
}
