//! The keys of `config.toml`, which `docs/configuration.md` describes.

pub mod port_forward;
pub mod proxy;
pub mod value;

use std::collections::{BTreeMap, BTreeSet};

use std::net::SocketAddr;
use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

use crate::aodv::RoutingSettings;
use crate::roster::Roster;
use crate::roster::name::Name;
use crate::roster::policy::{PolicySelector, PortSelector};
use crate::roster::record::MAX_ADVERTISED_PREFIXES;
use crate::roster::subnet::{self, SubnetError, SubnetPrefix};
use crate::text::TextError;
use crate::units::{Bandwidth, HumanDuration};
use crate::wire::routing::{QosClass, QosConstraints, ServicePort};
use port_forward::{ExposedPort, LocalIpSocketAddress, PortForward};
use proxy::UpstreamHttpProxy;
use value::{ConfigSchema, deserialize_config};

pub use crate::wire::address::{DEFAULT_PORT, PeerAddress};

pub const MAX_CONFIG_BYTES: usize = 64 * 1024;
pub const MAX_CONFIG_LIST_LEN: usize = 64;
const MAX_ADVERTISE_ENDPOINTS: usize = 3;
/// The entry of `proxy_users` that allows every client, local or remote.
pub const ANY_PROXY_USER: &str = "*";
/// The default `multicast_routes`: 239.0.0.0/8 without 239.255.0.0/16, which SSDP and similar
/// protocols use on the physical LAN.
const DEFAULT_MULTICAST_ROUTES: [&str; 8] = [
    "239.0.0.0/9",
    "239.128.0.0/10",
    "239.192.0.0/11",
    "239.224.0.0/12",
    "239.240.0.0/13",
    "239.248.0.0/14",
    "239.252.0.0/15",
    "239.254.0.0/16",
];

/// The routes that `lan_mode` adds. IPv6 multicast is split into two /9 prefixes, which take
/// precedence over every interface's route to ff00::/8.
const LAN_MODE_ROUTES: [&str; 4] = ["224.0.0.0/4", "255.255.255.255/32", "ff00::/9", "ff80::/9"];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeConfig {
    pub listen_port: u16,
    pub peers: Vec<PeerAddress>,
    /// The host names or IP addresses at which this node accepts UDP. Every member and every invite
    /// learns them.
    pub advertise_endpoints: Vec<PeerAddress>,
    pub websocket_port: Option<NonZeroU16>,
    /// The URL that other members dial to reach `websocket_port`. If `None`, they dial this
    /// machine's addresses directly.
    pub websocket_url: Option<PeerAddress>,
    pub proxy: Option<UpstreamHttpProxy>,
    /// Hosts whose WebSockets bypass the proxy, in the syntax of `NO_PROXY`.
    pub no_proxy: Vec<String>,
    pub advertise_routes: Vec<SubnetPrefix>,
    pub site_to_site: bool,
    pub accept_routes: bool,
    pub exit_node: Option<Name>,
    pub services: Vec<ServicePort>,
    pub multicast_routes: Vec<SubnetPrefix>,
    pub lan_mode: bool,
    pub tun: bool,
    pub socks_listen: Option<LocalIpSocketAddress>,
    pub forwards: Vec<PortForward>,
    pub expose: Vec<ExposedPort>,
    /// The local users, besides root and the daemon's user, that may use the proxy and the port
    /// forwards.
    pub proxy_users: Vec<String>,
    pub interface: Option<String>,
    pub ignore_interfaces: Vec<String>,
    pub trusted_interfaces: Vec<String>,
    pub radio_interfaces: Vec<String>,
    pub beacons: bool,
    pub port_mapping: bool,
    pub open_firewall: bool,
    pub offloads: bool,
    pub congestion_control: bool,
    pub names: bool,
    pub relay: bool,
    pub accept_inbound: bool,
    pub operator: Option<String>,
    pub metrics_listen: Option<SocketAddr>,
    /// The link rate of each named interface, which overrides the rate that its driver reports.
    pub capacity: BTreeMap<String, Bandwidth>,
    pub qos: Vec<QosRule>,
    pub routing: RoutingSettings,
}

impl ConfigSchema for NodeConfig {}

impl Default for NodeConfig {
    fn default() -> Self {
        Self {
            listen_port: DEFAULT_PORT,
            peers: Vec::new(),
            advertise_endpoints: Vec::new(),
            websocket_port: None,
            websocket_url: None,
            proxy: None,
            no_proxy: Vec::new(),
            advertise_routes: Vec::new(),
            site_to_site: false,
            accept_routes: true,
            exit_node: None,
            services: Vec::new(),
            multicast_routes: DEFAULT_MULTICAST_ROUTES
                .iter()
                .flat_map(|prefix| prefix.parse())
                .collect(),
            lan_mode: false,
            tun: true,
            socks_listen: None,
            forwards: Vec::new(),
            expose: Vec::new(),
            proxy_users: Vec::new(),
            interface: None,
            ignore_interfaces: Vec::new(),
            trusted_interfaces: Vec::new(),
            radio_interfaces: Vec::new(),
            beacons: true,
            port_mapping: true,
            open_firewall: false,
            offloads: true,
            congestion_control: true,
            names: true,
            relay: true,
            accept_inbound: true,
            operator: None,
            metrics_listen: None,
            capacity: BTreeMap::new(),
            qos: Vec::new(),
            routing: RoutingSettings::default(),
        }
    }
}

/// Selects traffic that should take a route within QoS constraints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QosRule {
    pub to: PolicySelector,
    /// The ports to match against a packet's source or destination port. If omitted, every protocol
    /// and port matches.
    pub ports: Option<Vec<PortSelector>>,
    pub max_delay: Option<HumanDuration>,
    pub min_bandwidth: Option<Bandwidth>,
}

pub fn build_qos_constraints(
    max_delay: Option<HumanDuration>,
    min_bandwidth: Option<Bandwidth>,
) -> QosConstraints {
    if max_delay.is_none() && min_bandwidth.is_none() {
        return QosConstraints::NONE;
    }
    let max_delay_micros =
        max_delay.and_then(|max_delay| u32::try_from(max_delay.0.as_micros()).ok());
    let qos_class =
        QosClass::from_min_bandwidth(min_bandwidth.map_or(0, |min_bandwidth| min_bandwidth.0));
    QosConstraints {
        qos_class,
        max_delay_micros: max_delay_micros.unwrap_or(u32::MAX),
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    InvalidText(#[from] TextError),
    #[error("advertise_routes: {0}")]
    InvalidSubnet(#[from] SubnetError),
    #[error("{0} has more than {1} entries")]
    TooManyEntries(&'static str, usize),
    #[error(
        "multicast_routes: \"{0}\" is not multicast: write a prefix inside 224.0.0.0/4 or ff00::/8, or \"255.255.255.255/32\" for broadcasts"
    )]
    NotMulticast(SubnetPrefix),
    #[error(
        "interface: {0:?} is not an interface name: use up to 15 letters, digits, hyphens and underscores"
    )]
    InvalidInterfaceName(String),
    #[error(
        "{0}: {1:?} is not an interface name: write one such as \"eth0\", or a prefix followed by `*`, as in \"veth*\""
    )]
    InvalidInterfacePattern(&'static str, String),
    #[error(
        "listen_port: {0} is reserved for Hopvine's beacons: choose another, such as {DEFAULT_PORT}"
    )]
    ReservedBeaconPort(u16),
    #[error("qos rule {0} sets no bound: give it `max_delay`, `min_bandwidth` or both")]
    MissingQosConstraint(usize),
    #[error("exit_node: this node offers an exit itself, so it cannot use another")]
    ExitNodeLoop,
    #[error(
        "websocket_url: \"{0}\" is not a valid WebSocket URL: write up to 100 characters, as in \"wss://example.org/hopvine\""
    )]
    InvalidWebSocketUrl(PeerAddress),
    #[error(
        "websocket_url: no WebSocket listener is configured. Set `websocket_port` first, to the port to which the web server forwards this URL"
    )]
    MissingWebSocketPort,
    #[error(
        "advertise_endpoints: \"{0}\" is a WebSocket URL: write HOST or HOST:PORT here, and set `websocket_port` or `websocket_url` for the WebSocket"
    )]
    AdvertisedEndpointIsUrl(PeerAddress),
    #[error(
        "advertise_endpoints: other machines cannot connect to \"{0}\": write a host name or a routable unicast address, in up to 100 characters"
    )]
    AdvertisedEndpointUnreachable(PeerAddress),
    #[error("`{0}` needs an interface, so it does not work with `tun = false`")]
    RequiresTun(&'static str),
    #[error(
        "`{0}` is only for a node with `tun = false`. To create an interface, which requires root privileges, first set `{0}` to `none`"
    )]
    RequiresUserspaceMode(&'static str),
    #[error("{0} has {1} twice")]
    DuplicateEntry(&'static str, String),
    #[error(
        "expose: {0} would be delivered to the forward {1}, which sends it to a group again. Give one of them another local port"
    )]
    GroupForwardingLoop(String, String),
}

impl NodeConfig {
    pub fn parse(config_toml: &str) -> Result<Self, ConfigError> {
        let mut config: Self = deserialize_config(config_toml)?;
        config.routing.relay = config.relay;
        let list_length_limits = [
            (
                "advertise_routes",
                config.advertise_routes.len(),
                MAX_ADVERTISED_PREFIXES,
            ),
            ("peers", config.peers.len(), MAX_CONFIG_LIST_LEN),
            (
                "advertise_endpoints",
                config.advertise_endpoints.len(),
                MAX_ADVERTISE_ENDPOINTS,
            ),
            ("services", config.services.len(), MAX_CONFIG_LIST_LEN),
            (
                "multicast_routes",
                config.multicast_routes.len(),
                MAX_CONFIG_LIST_LEN,
            ),
            ("qos", config.qos.len(), MAX_CONFIG_LIST_LEN),
            ("forwards", config.forwards.len(), MAX_CONFIG_LIST_LEN),
            ("expose", config.expose.len(), MAX_CONFIG_LIST_LEN),
            ("proxy_users", config.proxy_users.len(), MAX_CONFIG_LIST_LEN),
        ];
        if let Some((config_key, _, max_len)) = list_length_limits
            .into_iter()
            .find(|(_, list_len, max_len)| list_len > max_len)
        {
            return Err(ConfigError::TooManyEntries(config_key, max_len));
        }

        if let Some(prefix) = config
            .multicast_routes
            .iter()
            .find(|prefix| !subnet::is_group_prefix(prefix.0))
        {
            return Err(ConfigError::NotMulticast(*prefix));
        }
        let is_valid_interface_name = |interface_name: &str| {
            (1..16).contains(&interface_name.len())
                && interface_name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        if let Some(interface_name) = config
            .interface
            .as_ref()
            .filter(|interface_name| !is_valid_interface_name(interface_name))
        {
            return Err(ConfigError::InvalidInterfaceName(
                crate::text::redact_passwords(interface_name),
            ));
        }
        // Windows allows almost any interface name. `trusted_interfaces` is stricter, because it is
        // for Linux and is inserted into nftables rules.
        let is_portable_interface_name = |interface_name: &str| {
            !interface_name.contains(|character: char| character == '*' || character.is_control())
        };
        let is_linux_interface_name =
            |interface_name: &str| is_valid_interface_name(&interface_name.replace('.', "-"));
        for (config_key, interface_patterns, is_valid_name) in [
            (
                "trusted_interfaces",
                &config.trusted_interfaces,
                &is_linux_interface_name as &dyn Fn(&str) -> bool,
            ),
            (
                "radio_interfaces",
                &config.radio_interfaces,
                &is_portable_interface_name,
            ),
        ] {
            let is_valid_interface_pattern = |interface_pattern: &&String| {
                is_valid_name(
                    interface_pattern
                        .strip_suffix('*')
                        .unwrap_or(interface_pattern),
                )
            };
            if let Some(interface_pattern) = interface_patterns
                .iter()
                .find(|interface_pattern| !is_valid_interface_pattern(interface_pattern))
            {
                return Err(ConfigError::InvalidInterfacePattern(
                    config_key,
                    crate::text::redact_passwords(interface_pattern),
                ));
            }
        }
        for endpoint in &config.advertise_endpoints {
            if endpoint.uses_stream_transport() {
                return Err(ConfigError::AdvertisedEndpointIsUrl(endpoint.clone()));
            }
            if !endpoint.is_shareable()
                || !endpoint
                    .to_socket_address()
                    .is_none_or(crate::link::is_dialable)
            {
                return Err(ConfigError::AdvertisedEndpointUnreachable(endpoint.clone()));
            }
        }
        match &config.websocket_url {
            Some(url) if !url.uses_stream_transport() || !url.is_shareable() => {
                return Err(ConfigError::InvalidWebSocketUrl(url.clone()));
            }
            Some(_) if config.websocket_port.is_none() => {
                return Err(ConfigError::MissingWebSocketPort);
            }
            _ => {}
        }
        if config.listen_port == crate::link::BEACON_PORT {
            return Err(ConfigError::ReservedBeaconPort(config.listen_port));
        }
        if let Some(index) = config
            .qos
            .iter()
            .position(|qos_rule| qos_rule.to_constraints() == QosConstraints::NONE)
        {
            return Err(ConfigError::MissingQosConstraint(index + 1));
        }
        if config.exit_node.is_some() && config.advertises_exit() {
            return Err(ConfigError::ExitNodeLoop);
        }
        config.validate_device_settings()?;
        Ok(config)
    }

    /// Whether this node advertises itself as an exit node, that is, `advertise_routes` contains a
    /// default route.
    pub fn advertises_exit(&self) -> bool {
        self.advertise_routes
            .iter()
            .any(|prefix| prefix.0.prefix_len() == 0)
    }

    fn validate_device_settings(&self) -> Result<(), ConfigError> {
        let find_first_set_key = |config_keys: &[(&'static str, bool)]| {
            config_keys
                .iter()
                .find(|(_, is_set)| *is_set)
                .map(|(config_key, _)| *config_key)
        };
        let device_mode_config_error = if self.tun {
            find_first_set_key(&[
                ("socks_listen", self.socks_listen.is_some()),
                ("forwards", !self.forwards.is_empty()),
                ("expose", !self.expose.is_empty()),
            ])
            .map(ConfigError::RequiresUserspaceMode)
        } else {
            find_first_set_key(&[
                ("advertise_routes", !self.advertise_routes.is_empty()),
                ("lan_mode", self.lan_mode),
                ("open_firewall", self.open_firewall),
            ])
            .map(ConfigError::RequiresTun)
        };
        let mut exposed_services = BTreeSet::new();
        let duplicate_exposed_port = self.expose.iter().find(|exposed_port| {
            !exposed_services.insert((exposed_port.service, exposed_port.group))
        });
        let mut forwarded_ports = BTreeSet::new();
        let duplicate_port_forward = self.forwards.iter().find(|port_forward| {
            !forwarded_ports.insert((port_forward.protocol, port_forward.listen_address))
        });
        let port_forward_loop_error = self.expose.iter().find_map(|exposed_port| {
            let port_forward = self
                .forwards
                .iter()
                .find(|port_forward| exposed_port.forms_loop_with(port_forward))?;
            Some(ConfigError::GroupForwardingLoop(
                exposed_port.format_destination(),
                port_forward.to_string(),
            ))
        });
        device_mode_config_error
            .or(duplicate_exposed_port.map(|exposed_port| {
                ConfigError::DuplicateEntry("expose", exposed_port.format_destination())
            }))
            .or(duplicate_port_forward.map(|port_forward| {
                ConfigError::DuplicateEntry(
                    "forwards",
                    port_forward.to_listen_service_port().to_string(),
                )
            }))
            .or(port_forward_loop_error)
            .map_or(Ok(()), Err)
    }

    /// Returns the multicast and broadcast prefixes that are routed to the mesh when a program
    /// specifies no interface.
    pub fn iter_multicast_routes(&self) -> impl Iterator<Item = ipnet::IpNet> + Clone {
        let lan_mode_multicast_prefixes = LAN_MODE_ROUTES.iter().filter(|_| self.lan_mode);
        let configured_multicast_routes = self.multicast_routes.iter().map(|prefix| prefix.0);
        configured_multicast_routes
            .chain(lan_mode_multicast_prefixes.flat_map(|prefix| prefix.parse()))
    }

    /// Runs the checks that need the network's address ranges from `roster`.
    pub fn validate_against_roster(&self, roster: &Roster) -> Result<(), ConfigError> {
        Ok(self
            .advertise_routes
            .iter()
            .try_for_each(|prefix| roster.validate_gateway_subnet(prefix.0))?)
    }
}

impl QosRule {
    pub fn to_constraints(&self) -> QosConstraints {
        build_qos_constraints(self.max_delay, self.min_bandwidth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn empty_file_yields_default_config() {
        assert_eq!(NodeConfig::parse("").unwrap(), NodeConfig::default());
        assert_eq!(
            NodeConfig::default().multicast_routes.len(),
            DEFAULT_MULTICAST_ROUTES.len()
        );
    }

    #[test]
    fn peer_address_without_port_uses_default_port() {
        let config = NodeConfig::parse(
            r#"peers = ["VPN.example.org", "192.0.2.1:9", "2001:db8::1", "[2001:db8::1]:9"]"#,
        );
        let configured_peers: Vec<_> = config
            .unwrap()
            .peers
            .iter()
            .map(ToString::to_string)
            .collect();
        assert_eq!(
            configured_peers,
            [
                "vpn.example.org:26956",
                "192.0.2.1:9",
                "[2001:db8::1]:26956",
                "[2001:db8::1]:9"
            ]
        );
    }

    #[test]
    fn config_error_quotes_value_and_expected_format() {
        for (config_text, expected_message) in [
            (
                r#"advertise_routes = ["192.168.7.1/24"]"#,
                r#""192.168.7.1/24" has host bits set: write "192.168.7.0/24""#,
            ),
            (
                r#"advertise_routes = ["192.168.7/24"]"#,
                r#""192.168.7/24" is not a prefix"#,
            ),
            (
                r#"services = ["ipp"]"#,
                r#""ipp" is not a service: write tcp/PORT"#,
            ),
            (r#"peers = ["192.0.2.999"]"#, "is not a peer's address"),
            (
                "socks_listen = 1080",
                "is only for a node with `tun = false`",
            ),
            (
                "tun = false\nsocks_listen = 70000",
                "is not a place to listen",
            ),
            (
                "tun = false\nlan_mode = true",
                "`lan_mode` needs an interface",
            ),
            (
                "tun = false\nexpose = [\"tcp/22\", \"tcp/22:23\"]",
                "expose has tcp/22 twice",
            ),
            (r#"multicast_routes = ["10.0.0.0/8"]"#, "is not multicast"),
            (
                "[[qos]]\nto = \"ben\"\nmax_delay = \"20 parsecs\"",
                r#"line 3: "20 parsecs" is not a length of time"#,
            ),
            ("[[qos]]\nto = \"ben\"", "sets no bound"),
            (
                "[routing]\njiter = \"1ms\"",
                "line 2: unknown key `jiter`. Did you mean `jitter`?",
            ),
        ] {
            let error = NodeConfig::parse(config_text).unwrap_err().to_string();
            assert!(error.contains(expected_message), "{error}");
        }
    }
}
