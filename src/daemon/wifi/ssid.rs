//! The SSIDs, the passphrase and the channel of a network's Wi-Fi.
//!
//! The Wi-Fi is an untrusted underlay, like any LAN. Its passphrase is public, because a WPA2
//! handshake lets an eavesdropper test passphrases offline, so none may depend on a pairing code,
//! and a joiner that has only a code must still be able to associate. See `docs/wifi.md`.

use data_encoding::BASE32_NOPAD;

use crate::crypto;
use crate::roster::keys::NetworkFingerprint;
use crate::wire::NodeId;

pub const SSID_PREFIX: &str = "hopvine-";
/// The WPA2 passphrase of every hotspot. It is public, and only keeps other devices from joining
/// automatically.
pub const HOTSPOT_PASSPHRASE: &str = "hopvine-mesh";
/// The 2.4 GHz channels that do not overlap, and that every regulatory domain allows.
pub const WIFI_CHANNELS: [u8; 3] = [1, 6, 11];
/// The host id in the SSID of an ad hoc or 802.11s network, which has no host.
pub const ADHOC_SSID_HOST_ID: NodeId = NodeId(0);

const SSID_AUTH_TAG_LEN: usize = 4;

/// Encodes and recognises one network's SSIDs. An SSID is `SSID_PREFIX`, followed by the base 32
/// encoding of a MAC of the host's id and of that id encrypted with the MAC as the nonce. Without
/// the network's fingerprint, the SSIDs of one network cannot be distinguished from those of
/// different networks.
#[derive(Clone, Copy)]
pub struct SsidCodec(pub NetworkFingerprint);

impl SsidCodec {
    fn compute_auth_tag(&self, hotspot_host_id: NodeId) -> [u8; SSID_AUTH_TAG_LEN] {
        crypto::hash_truncated("ssid tag", &[&self.0, &hotspot_host_id.0.to_be_bytes()])
    }

    fn compute_keystream(&self, auth_tag: &[u8; SSID_AUTH_TAG_LEN]) -> u64 {
        u64::from_be_bytes(crypto::hash_truncated(
            "ssid keystream",
            &[&self.0, auth_tag],
        ))
    }

    pub fn encode(&self, hotspot_host_id: NodeId) -> String {
        let auth_tag = self.compute_auth_tag(hotspot_host_id);
        let encrypted_hotspot_host_id =
            (hotspot_host_id.0 ^ self.compute_keystream(&auth_tag)).to_be_bytes();
        let ssid_suffix =
            BASE32_NOPAD.encode(&[&auth_tag[..], &encrypted_hotspot_host_id].concat());
        format!("{SSID_PREFIX}{}", ssid_suffix.to_ascii_lowercase())
    }

    /// Returns the host that `ssid` names, or `None` if it is not an SSID of this network.
    pub fn decode_host_id(&self, ssid: &[u8]) -> Option<NodeId> {
        let (auth_tag, encrypted_id) = parse_hopvine_ssid_fields(ssid)?;
        let hotspot_host_id = NodeId(encrypted_id ^ self.compute_keystream(&auth_tag));
        (self.compute_auth_tag(hotspot_host_id) == auth_tag).then_some(hotspot_host_id)
    }

    /// Returns the channel of all the network's hotspots. Many cards can host beside an uplink only
    /// on the uplink's channel.
    pub fn derive_channel(&self) -> u8 {
        let [random_byte] = crypto::hash_truncated("wifi channel", &[&self.0]);
        WIFI_CHANNELS[usize::from(random_byte) % WIFI_CHANNELS.len()]
    }
}

/// Returns the BSSID of the ad hoc network `ssid`. It is deterministic, so that members that
/// started out of range of each other are in one network when they come into range.
pub fn derive_adhoc_bssid(ssid: &str) -> [u8; 6] {
    to_local_unicast_mac_address(crypto::hash_truncated("adhoc bssid", &[ssid.as_bytes()]))
}

/// Converts `random_bytes` into a locally administered unicast MAC address.
pub fn to_local_unicast_mac_address(mut random_bytes: [u8; 6]) -> [u8; 6] {
    random_bytes[0] = random_bytes[0] & 0xfc | 0x02;
    random_bytes
}

/// Returns whether `ssid` has the format of any Hopvine network's SSID.
pub fn is_hopvine_ssid(ssid: &[u8]) -> bool {
    parse_hopvine_ssid_fields(ssid).is_some()
}

fn parse_hopvine_ssid_fields(ssid: &[u8]) -> Option<([u8; SSID_AUTH_TAG_LEN], u64)> {
    let ssid_suffix = ssid.strip_prefix(SSID_PREFIX.as_bytes())?;
    if ssid_suffix.iter().any(u8::is_ascii_uppercase) {
        return None;
    }
    let decoded_bytes = BASE32_NOPAD
        .decode(&ssid_suffix.to_ascii_uppercase())
        .ok()?;
    let (auth_tag, encrypted_id) = decoded_bytes.split_first_chunk()?;
    Some((*auth_tag, u64::from_be_bytes(encrypted_id.try_into().ok()?)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn only_same_network_decodes_ssid(
            fingerprint: NetworkFingerprint,
            other_fingerprint: NetworkFingerprint,
            host_id: u64,
        ) {
            let ssid = SsidCodec(fingerprint).encode(NodeId(host_id));
            prop_assert!(ssid.len() <= 32 && is_hopvine_ssid(ssid.as_bytes()));
            prop_assert_eq!(SsidCodec(fingerprint).decode_host_id(ssid.as_bytes()), Some(NodeId(host_id)));
            prop_assert_eq!(SsidCodec(other_fingerprint).decode_host_id(ssid.as_bytes()), None);
        }

        #[test]
        fn altered_ssid_is_rejected(index in 0..28_usize, byte: u8, length in 0..28_usize) {
            let codec = SsidCodec([7; 16]);
            let mut ssid = codec.encode(NodeId(1)).into_bytes();
            prop_assert_eq!(codec.decode_host_id(&ssid[..length]), None);
            prop_assume!(ssid[index] != byte);
            ssid[index] = byte;
            prop_assert_eq!(codec.decode_host_id(&ssid), None);
        }
    }
}
