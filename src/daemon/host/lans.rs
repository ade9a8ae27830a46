//! Resolves clashes between the host's LANs and the mesh's addresses, and persists the decisions.
//!
//! Two different LANs, such as a home and a cafe, may both use 192.168.1.0/24, so a LAN is
//! identified by its prefix together with its router's link-layer address.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::Context;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use crate::api::lan::{LanClash, LanClashPreference, LanClashResolutionReason};
use crate::os::files;
use crate::roster::ownership::HostRoute;

/// The maximum numbers of stored LAN, withdrawn subnet and resolver records. Beyond each limit, the
/// oldest record is evicted. A subnet that is still approved is never evicted.
const MAX_LAN_RECORDS: usize = 256;
const MAX_WITHDRAWN_SUBNETS: usize = 1024;
const MAX_RECORDED_RESOLVERS: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LanFingerprint {
    /// The router's link-layer address, in hexadecimal.
    Router(String),
    /// The interface's name and the host's addresses in the LAN, for a link on which no router
    /// responds.
    Interface(String, Vec<IpAddr>),
}

/// An attached LAN whose prefix overlaps an approved `subnet`, so that its addresses could belong
/// to either.
pub struct SubnetOverlappingLan {
    pub kernel_route: HostRoute,
    pub link_identity: LanFingerprint,
    pub subnet: IpNet,
    pub has_subnet_gateway: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct LanRecord {
    prefix: IpNet,
    #[serde(rename = "link")]
    link_identity: LanFingerprint,
    /// The subnets for which this LAN is preferred: those first seen while the host was on it, and
    /// those whose gateway was seen on it.
    #[serde(rename = "local_for")]
    local_subnets: BTreeSet<IpNet>,
    preference: Option<LanClashPreference>,
}

/// The persisted LAN history. Each list has its oldest entry first.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct LanHistoryRecords {
    /// Every approved mesh subnet seen so far. Withdrawn subnets are retained, so that a subnet
    /// that is approved again does not count as new, which would give the currently attached LAN
    /// precedence over it.
    seen_subnets: Vec<IpNet>,
    lans: Vec<LanRecord>,
    /// The host's off-link DNS resolvers whose addresses are inside a mesh subnet. A resolver with
    /// no `LanClashPreference` was already in use when that subnet was first seen.
    resolvers: Vec<(IpAddr, Option<LanClashPreference>)>,
}

pub struct LanHistory {
    history_records: LanHistoryRecords,
    /// The records as last read from or written to `history_path`.
    saved_records: LanHistoryRecords,
    /// Whether `history_path` exists but is unreadable, in which case no subnet can be assumed to
    /// be new.
    is_corrupt: bool,
    /// Whether `record_approved_subnets` has run, so that a subnet that is not in `seen_subnets` first
    /// appeared during this run.
    has_recorded_subnets: bool,
    history_path: PathBuf,
}

impl LanHistory {
    pub fn load(lan_history_path: PathBuf) -> Self {
        let parsed_lan_records = files::read_if_owned(&lan_history_path)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<LanHistoryRecords>(&bytes).ok());
        let is_corrupt = parsed_lan_records.is_none() && lan_history_path.exists();
        if is_corrupt {
            tracing::warn!(
                "{} is damaged, so no LAN is remembered",
                lan_history_path.display()
            );
        }
        let lan_history_records = parsed_lan_records.unwrap_or_default();
        Self {
            saved_records: lan_history_records.clone(),
            history_records: lan_history_records,
            is_corrupt,
            has_recorded_subnets: false,
            history_path: lan_history_path,
        }
    }

    /// Writes the records if they have changed.
    pub fn save(&mut self) -> anyhow::Result<()> {
        if self.history_records != self.saved_records {
            let bytes = serde_json::to_vec(&self.history_records)?;
            files::replace_atomically(&self.history_path, &bytes, files::PRIVATE_FILE_MODE)
                .with_context(|| format!("cannot write {}", self.history_path.display()))?;
            self.saved_records.clone_from(&self.history_records);
        }
        Ok(())
    }

    fn find_lan_index(&self, ambiguous_lan: &SubnetOverlappingLan) -> Option<usize> {
        self.history_records.lans.iter().position(|lan_record| {
            lan_record.prefix == ambiguous_lan.kernel_route.destination
                && lan_record.link_identity == ambiguous_lan.link_identity
        })
    }

    fn get_or_insert_lan(&mut self, ambiguous_lan: &SubnetOverlappingLan) -> &mut LanRecord {
        let lan_record_index = self.find_lan_index(ambiguous_lan);
        let lan_records = &mut self.history_records.lans;
        if lan_record_index.is_none() {
            lan_records.drain(..lan_records.len().saturating_sub(MAX_LAN_RECORDS - 1));
            lan_records.push(LanRecord {
                prefix: ambiguous_lan.kernel_route.destination,
                link_identity: ambiguous_lan.link_identity.clone(),
                local_subnets: BTreeSet::new(),
                preference: None,
            });
        }
        let lan_record_index = lan_record_index.unwrap_or(lan_records.len() - 1);
        &mut lan_records[lan_record_index]
    }

    fn insert_resolver(
        &mut self,
        resolver_address: IpAddr,
        lan_preference: Option<LanClashPreference>,
    ) {
        let resolver_records = &mut self.history_records.resolvers;
        resolver_records.retain(|(address, _)| *address != resolver_address);
        resolver_records.drain(
            ..resolver_records
                .len()
                .saturating_sub(MAX_RECORDED_RESOLVERS - 1),
        );
        resolver_records.push((resolver_address, lan_preference));
    }

    /// Records each of `off_link_resolvers` that only newly approved `subnets` cover as a resolver
    /// that is reached outside the tunnel. This method must be called before
    /// [`Self::record_approved_subnets`]. A subnet in the stored roster is not new, because an earlier
    /// release already routed that subnet.
    pub fn record_off_link_resolvers(
        &mut self,
        subnets: &BTreeSet<IpNet>,
        off_link_resolvers: &[IpAddr],
    ) {
        for resolver_address in off_link_resolvers {
            let mut covering_subnets = subnets
                .iter()
                .filter(|subnet| subnet.contains(resolver_address));
            let has_only_new_subnets =
                covering_subnets.all(|subnet| !self.history_records.seen_subnets.contains(subnet));
            let mut recorded_resolvers = self.history_records.resolvers.iter();
            let is_resolver_recorded =
                recorded_resolvers.any(|(address, _)| address == resolver_address);
            if self.has_recorded_subnets && has_only_new_subnets && !is_resolver_recorded {
                self.insert_resolver(*resolver_address, None);
            }
        }
    }

    /// Records the approved `subnets`. Each of `ambiguous_lans` takes precedence over the mesh
    /// subnet that it overlaps, if that subnet is new or the subnet's gateway is on the LAN.
    pub fn record_approved_subnets(
        &mut self,
        subnets: &BTreeSet<IpNet>,
        ambiguous_lans: &[SubnetOverlappingLan],
    ) {
        let previously_seen_mesh_subnets: BTreeSet<IpNet> =
            self.history_records.seen_subnets.iter().copied().collect();
        self.has_recorded_subnets = true;
        let was_history_corrupt = std::mem::take(&mut self.is_corrupt);
        for ambiguous_lan in ambiguous_lans {
            if ambiguous_lan.has_subnet_gateway
                || !was_history_corrupt
                    && !previously_seen_mesh_subnets.contains(&ambiguous_lan.subnet)
            {
                self.get_or_insert_lan(ambiguous_lan)
                    .local_subnets
                    .insert(ambiguous_lan.subnet);
            }
        }
        let seen_subnets = &mut self.history_records.seen_subnets;
        seen_subnets.extend(subnets.difference(&previously_seen_mesh_subnets));
        let excess_count = previously_seen_mesh_subnets
            .difference(subnets)
            .count()
            .saturating_sub(MAX_WITHDRAWN_SUBNETS);
        let withdrawn_subnets = seen_subnets.extract_if(.., |subnet| !subnets.contains(subnet));
        for evicted_subnet in withdrawn_subnets.take(excess_count) {
            for lan_record in &mut self.history_records.lans {
                lan_record.local_subnets.remove(&evicted_subnet);
            }
        }
    }

    pub fn set_preference(
        &mut self,
        lan_preference: LanClashPreference,
        ambiguous_lans: &[SubnetOverlappingLan],
        off_link_resolvers: &[IpAddr],
    ) {
        // Preferring a LAN over a mesh subnet must not also move DNS queries out of the tunnel.
        let applies_to_dns_resolvers = lan_preference == LanClashPreference::Mesh
            || ambiguous_lans
                .iter()
                .all(|ambiguous_lan| self.resolve_clash(ambiguous_lan).0);
        for ambiguous_lan in ambiguous_lans {
            self.get_or_insert_lan(ambiguous_lan).preference = Some(lan_preference);
        }
        if applies_to_dns_resolvers {
            for resolver_address in off_link_resolvers {
                self.insert_resolver(*resolver_address, Some(lan_preference));
            }
        }
    }

    /// Returns whether the off-link resolver at `resolver_address`, which is inside a mesh subnet,
    /// is reached outside the tunnel, and the reason.
    pub fn classify_resolver(&self, resolver_address: IpAddr) -> (bool, LanClashResolutionReason) {
        let mut recorded_resolvers = self.history_records.resolvers.iter().copied();
        match recorded_resolvers.find(|(address, _)| *address == resolver_address) {
            Some((_, Some(lan_preference))) => (
                lan_preference == LanClashPreference::Local,
                LanClashResolutionReason::Preferred,
            ),
            Some((_, None)) => (true, LanClashResolutionReason::OffLinkResolver),
            None => (false, LanClashResolutionReason::OffLinkResolver),
        }
    }

    /// Returns whether `ambiguous_lan` takes precedence over the mesh subnet that it overlaps, and
    /// the reason.
    pub fn resolve_clash(
        &self,
        ambiguous_lan: &SubnetOverlappingLan,
    ) -> (bool, LanClashResolutionReason) {
        let lan_record = self
            .find_lan_index(ambiguous_lan)
            .map(|lan_record_index| &self.history_records.lans[lan_record_index]);
        match lan_record.and_then(|lan_record| lan_record.preference) {
            Some(lan_preference) => (
                lan_preference == LanClashPreference::Local,
                LanClashResolutionReason::Preferred,
            ),
            None if ambiguous_lan.has_subnet_gateway => (true, LanClashResolutionReason::Gateway),
            None if lan_record.is_some_and(|lan_record| {
                lan_record.local_subnets.contains(&ambiguous_lan.subnet)
            }) =>
            {
                (true, LanClashResolutionReason::Remembered)
            }
            None => (false, LanClashResolutionReason::UnknownLan),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_ambiguous_lan(router_mac_address: &str) -> SubnetOverlappingLan {
        let subnet = "192.168.1.0/24".parse().unwrap();
        SubnetOverlappingLan {
            kernel_route: HostRoute {
                destination: subnet,
                interface_index: 2,
                gateway: None,
                preferred_source: None,
            },
            link_identity: LanFingerprint::Router(router_mac_address.to_owned()),
            subnet,
            has_subnet_gateway: false,
        }
    }

    #[test]
    fn only_lan_where_subnet_first_appeared_is_local() {
        let directory = tempfile::tempdir().unwrap();
        let lan_history_path = directory.path().join("lans.json");
        let subnets = BTreeSet::from([build_ambiguous_lan("home").subnet]);
        let resolve_clash_on_lan = |router_mac_address: &str| {
            let mut lan_history = LanHistory::load(lan_history_path.clone());
            lan_history.record_approved_subnets(&BTreeSet::new(), &[]);
            lan_history
                .record_approved_subnets(&subnets, &[build_ambiguous_lan(router_mac_address)]);
            lan_history.save().unwrap();
            lan_history.resolve_clash(&build_ambiguous_lan(router_mac_address))
        };
        assert_eq!(
            resolve_clash_on_lan("home"),
            (true, LanClashResolutionReason::Remembered)
        );
        assert_eq!(
            resolve_clash_on_lan("cafe"),
            (false, LanClashResolutionReason::UnknownLan)
        );
        assert_eq!(
            resolve_clash_on_lan("home"),
            (true, LanClashResolutionReason::Remembered)
        );

        std::fs::write(&lan_history_path, "{").unwrap();
        let mut lan_history = LanHistory::load(lan_history_path);
        lan_history.record_approved_subnets(&subnets, &[build_ambiguous_lan("cafe")]);
        assert!(!lan_history.resolve_clash(&build_ambiguous_lan("cafe")).0);
    }

    #[test]
    fn only_resolver_that_predates_its_subnet_is_local() {
        let directory = tempfile::tempdir().unwrap();
        let lan_history_path = directory.path().join("lans.json");
        let subnets = BTreeSet::from([build_ambiguous_lan("").subnet]);
        let [earlier_resolver, later_resolver] =
            [[192u8, 168, 1, 53], [192, 168, 1, 54]].map(IpAddr::from);
        let is_lan_resolver = |lan_history: &mut LanHistory, resolver_address: IpAddr| {
            lan_history.record_off_link_resolvers(&subnets, &[resolver_address]);
            lan_history.record_approved_subnets(&subnets, &[]);
            lan_history.classify_resolver(resolver_address).0
        };
        // This case simulates the first run after an upgrade, when the subnet is already in the
        // stored roster.
        assert!(!is_lan_resolver(
            &mut LanHistory::load(lan_history_path.clone()),
            earlier_resolver
        ));

        let mut lan_history = LanHistory::load(lan_history_path);
        lan_history.record_approved_subnets(&BTreeSet::new(), &[]);
        assert!(is_lan_resolver(&mut lan_history, earlier_resolver));
        assert!(!is_lan_resolver(&mut lan_history, later_resolver));
        lan_history.set_preference(
            LanClashPreference::Local,
            &[build_ambiguous_lan("cafe")],
            &[later_resolver],
        );
        assert!(!is_lan_resolver(&mut lan_history, later_resolver));
        lan_history.set_preference(LanClashPreference::Local, &[], &[later_resolver]);
        assert!(is_lan_resolver(&mut lan_history, later_resolver));
    }

    #[test]
    fn records_are_bounded_and_retain_newest() {
        let directory = tempfile::tempdir().unwrap();
        let mut lan_history = LanHistory::load(directory.path().join("lans.json"));
        let approved_subnet = build_ambiguous_lan("").subnet;
        for lan_number in 0..2 * MAX_WITHDRAWN_SUBNETS as u32 {
            let ambiguous_lans = [build_ambiguous_lan(&lan_number.to_string())];
            let transient_subnet = IpNet::from(IpAddr::from(lan_number.to_be_bytes()));
            lan_history.record_approved_subnets(
                &[approved_subnet, transient_subnet].into(),
                &ambiguous_lans,
            );
            lan_history.set_preference(LanClashPreference::Local, &ambiguous_lans, &[]);
            assert!(lan_history.resolve_clash(&ambiguous_lans[0]).0);
        }
        assert_eq!(lan_history.history_records.lans.len(), MAX_LAN_RECORDS);
        assert_eq!(
            lan_history.history_records.seen_subnets.len(),
            MAX_WITHDRAWN_SUBNETS + 2
        );
        assert!(
            lan_history
                .history_records
                .seen_subnets
                .contains(&approved_subnet)
        );
    }
}
