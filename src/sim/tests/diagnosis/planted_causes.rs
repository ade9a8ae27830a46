//! Runs `doctor NAME` on seeded random meshes, each healthy or with one planted cause.
//! `HOPVINE_DIAGNOSIS_SEED` selects the first of the seeds.

use rand::{RngExt, SeedableRng};

use crate::api::diagnosis::{Cause, HopEnds};
use crate::crypto::SecureRng;
use crate::node::diagnose::MemberExamination;
use crate::sim::nat::NatMappingBehaviour;
use crate::sim::{NatConfig, SegmentConfig, SimWorld, TrafficDestination};
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

const MESH_COUNT: u64 = 50;
/// The thresholds were tuned on seeds below this one.
const DEFAULT_FIRST_SEED: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PlantedCause {
    Loss,
    LargeFrameLoss,
    FullLink,
    SlowLink,
    HighLatency,
    MemberOff,
    RelayOff,
    NoRule,
    WrongPort,
    HardNat,
}

const PLANTED_CAUSES: [PlantedCause; 10] = [
    PlantedCause::Loss,
    PlantedCause::LargeFrameLoss,
    PlantedCause::FullLink,
    PlantedCause::SlowLink,
    PlantedCause::HighLatency,
    PlantedCause::MemberOff,
    PlantedCause::RelayOff,
    PlantedCause::NoRule,
    PlantedCause::WrongPort,
    PlantedCause::HardNat,
];

/// A mesh in which the first host diagnoses the host at `member_index`.
struct RandomMesh {
    world: SimWorld,
    rng: SecureRng,
    member_index: usize,
    /// A link that every route to the member crosses. Its segment has the index of its first end.
    bridge_hosts: [usize; 2],
}

/// Draws a healthy link: up to 25 ms one way, 0.5% loss, a little jitter, and at least 15 Mbit/s.
fn draw_healthy_link(rng: &mut SecureRng) -> SegmentConfig {
    SegmentConfig {
        jitter: HumanDuration(Duration::from_micros(
            [0, 0, 100, 2000][rng.random_range(0..4)],
        )),
        loss: [0.0, 0.0, 0.001, 0.005][rng.random_range(0..4)],
        rate: rng
            .random_bool(0.8)
            .then(|| Bandwidth(rng.random_range(15..300) * 1_000_000)),
        ..SegmentConfig::with_delay(Duration::from_micros(rng.random_range(200..25_000)))
    }
}

impl RandomMesh {
    /// Builds a chain of two to four hops, and up to four more hosts that each have one or two links
    /// on one side of the bridge.
    fn build_multi_hop(seed: u64) -> Self {
        let mut rng = SecureRng::seed_from_u64(seed);
        let member_index = rng.random_range(2..=4);
        let host_count = member_index + 1 + rng.random_range(0..=4);
        let mut world = SimWorld::new(seed, host_count);
        for host_index in 0..member_index {
            world.connect_hosts([host_index, host_index + 1], draw_healthy_link(&mut rng));
        }
        let bridge_index = rng.random_range(0..member_index);
        for host_index in member_index + 1..host_count {
            let side_range = if rng.random() {
                0..bridge_index + 1
            } else {
                bridge_index + 1..member_index + 1
            };
            let mut neighbour_indices = vec![
                rng.random_range(side_range.clone()),
                rng.random_range(side_range),
            ];
            neighbour_indices.dedup();
            for neighbour_index in neighbour_indices {
                world.connect_hosts([host_index, neighbour_index], draw_healthy_link(&mut rng));
            }
        }
        Self {
            world,
            rng,
            member_index,
            bridge_hosts: [bridge_index, bridge_index + 1],
        }
    }

    /// Builds two hosts behind NATs and one or two hubs. If `is_hard`, the member's NAT picks a port
    /// for each destination.
    fn build_behind_nats(seed: u64, is_hard: bool) -> Self {
        let mut rng = SecureRng::seed_from_u64(seed);
        let mut world = SimWorld::new(seed, rng.random_range(3..=4));
        let hub_indices = 2..world.hosts.len();
        let internet_config = SegmentConfig::new_internet(millis(rng.random_range(3..30)));
        world.connect_hosts(hub_indices.clone(), internet_config);
        let easy_nat = NatConfig {
            conntrack: rng.random(),
            ..NatConfig::default()
        };
        let hard_nat = NatConfig {
            mapping: NatMappingBehaviour::AddressAndPortDependent,
            ..NatConfig::default()
        };
        world.attach_behind_nat([0], 0, easy_nat);
        world.attach_behind_nat([1], 0, if is_hard { hard_nat } else { easy_nat });
        for hub_index in hub_indices {
            world.add_configured_peer(0, hub_index, 0);
            world.add_configured_peer(1, hub_index, 0);
        }
        Self {
            world,
            rng,
            member_index: 1,
            bridge_hosts: [0, 1],
        }
    }

    /// Starts the nodes, uses the member briefly, and lets the mesh idle for a random time.
    fn start_nodes(&mut self) {
        self.world.start_all_nodes();
        self.world.run_for(seconds(4));
        self.world.start_voice_flow(0, self.member_index, 1);
        self.world.run_for(seconds(self.rng.random_range(2..40)));
    }

    /// Starts a stream of up to 600 kbit/s across the bridge, in half of the meshes.
    fn start_background_traffic(&mut self) {
        if self.rng.random() {
            let destination = TrafficDestination::Host(self.bridge_hosts[1]);
            let rate_bps = self.rng.random_range(50_000..600_000);
            self.world
                .start_stream(self.bridge_hosts[0], destination, rate_bps, seconds(8));
        }
    }

    fn apply_policy(&mut self, sender_name: &str, port_text: &str) {
        let policy_text = format!(
            "[[allow]]\nfrom = [\"{sender_name}\"]\nto = [\"*\"]\nports = [\"{port_text}\"]\n"
        );
        self.world
            .with_node(0, |node, now| node.apply_policy(now, &policy_text).unwrap());
        self.world.run_for(seconds(2));
    }

    fn plant_cause(&mut self, planted_cause: PlantedCause) {
        let Self { world, rng, .. } = self;
        let bridge_config = world.get_segment_config(self.bridge_hosts[0]);
        match planted_cause {
            PlantedCause::Loss => bridge_config.loss = rng.random_range(0.03..0.2),
            PlantedCause::LargeFrameLoss => {
                bridge_config.large_frame_loss = rng.random_range(0.06..0.3)
            }
            PlantedCause::SlowLink => {
                bridge_config.rate = Some(Bandwidth(rng.random_range(1_500_000..4_000_000)))
            }
            PlantedCause::HighLatency => {
                bridge_config.delay = HumanDuration(millis(rng.random_range(90..200)))
            }
            PlantedCause::FullLink => {
                let capacity_bps = rng.random_range(2_000_000..8_000_000);
                bridge_config.rate = Some(Bandwidth(capacity_bps));
                bridge_config.queue = HumanDuration(millis(rng.random_range(10..200)));
                if rng.random() {
                    self.bridge_hosts.reverse();
                }
                let rate_bps = capacity_bps * rng.random_range(100..160) / 100;
                let destination = TrafficDestination::Host(self.bridge_hosts[1]);
                world.start_stream(self.bridge_hosts[0], destination, rate_bps, seconds(20));
            }
            PlantedCause::MemberOff | PlantedCause::RelayOff => {
                // Of the bridge's ends, the relay is the one that is nearest to the member.
                let relay_index = self.bridge_hosts[1].min(self.member_index - 1);
                let is_relay = planted_cause == PlantedCause::RelayOff;
                world.stop_node(
                    if is_relay {
                        relay_index
                    } else {
                        self.member_index
                    },
                    rng.random(),
                );
                world.run_for(seconds(rng.random_range(0..120)));
            }
            PlantedCause::NoRule => self.apply_policy("b", "udp"),
            PlantedCause::WrongPort => {
                self.apply_policy("a", "tcp/22");
                // The flow that `start_nodes` sent must have expired.
                self.world.run_for(seconds(400));
                self.world.start_voice_flow(0, self.member_index, 1);
            }
            PlantedCause::HardNat => {}
        }
    }

    /// Returns whether `cause` names `planted_cause`, at the right link or member.
    fn matches_planted_cause(&self, planted_cause: PlantedCause, cause: &Cause) -> bool {
        let [from_index, to_index] = self.bridge_hosts;
        let get_name = |host_index: usize| self.world.hosts[host_index].member_name();
        let is_bridge = |hop: &HopEnds| {
            *hop == self.world.build_hop_ends(from_index, to_index)
                || *hop == self.world.build_hop_ends(to_index, from_index)
        };
        match (planted_cause, cause) {
            (PlantedCause::Loss | PlantedCause::LargeFrameLoss, Cause::Loss { hop, .. })
            | (PlantedCause::SlowLink, Cause::SlowLink { hop, .. })
            | (PlantedCause::HighLatency, Cause::HighLatency { hop, .. }) => is_bridge(hop),
            (PlantedCause::FullLink, Cause::FullLink { hop, .. }) => {
                *hop == self.world.build_hop_ends(from_index, to_index)
            }
            (PlantedCause::MemberOff, Cause::MemberOffline { .. }) => true,
            (PlantedCause::RelayOff, Cause::RelayOffline { relay }) => {
                *relay == get_name(to_index.min(self.member_index - 1))
            }
            (PlantedCause::NoRule, Cause::Policy { flow, .. }) => flow.is_none(),
            (PlantedCause::WrongPort, Cause::Policy { flow, .. }) => {
                flow.as_ref().is_some_and(|flow| flow.starts_with("udp/"))
            }
            (PlantedCause::HardNat, Cause::HardNat { members, .. }) => {
                members.contains(&get_name(self.member_index))
            }
            _ => false,
        }
    }

    fn find_causes(&mut self) -> Vec<Cause> {
        self.world
            .run_for(millis(self.rng.random_range(1000..3000)));
        let member_id = self.world.hosts[self.member_index].node_id();
        self.world
            .run_procedure(0, MemberExamination::new(member_id, None))
            .causes
    }
}

fn list_seeds() -> std::ops::Range<u64> {
    let first_seed = std::env::var("HOPVINE_DIAGNOSIS_SEED")
        .map_or(DEFAULT_FIRST_SEED, |seed_text| seed_text.parse().unwrap());
    first_seed..first_seed + MESH_COUNT
}

#[test]
fn planted_cause_and_no_other_is_named_in_at_least_45_of_50_meshes() {
    let mut misdiagnoses = Vec::new();
    for seed in list_seeds() {
        let planted_cause = PLANTED_CAUSES[seed as usize % PLANTED_CAUSES.len()];
        let mut mesh = match planted_cause {
            PlantedCause::HardNat => RandomMesh::build_behind_nats(seed, true),
            _ => RandomMesh::build_multi_hop(seed),
        };
        mesh.start_nodes();
        mesh.plant_cause(planted_cause);
        mesh.start_background_traffic();
        let causes = mesh.find_causes();
        if !matches!(&causes[..], [cause] if mesh.matches_planted_cause(planted_cause, cause)) {
            let bridge_hosts = mesh.bridge_hosts;
            misdiagnoses.push(format!(
                "seed {seed}: {planted_cause:?} at {bridge_hosts:?}: {causes:?}"
            ));
        }
    }
    let summary = format!(
        "{} misdiagnoses\n{}",
        misdiagnoses.len(),
        misdiagnoses.join("\n")
    );
    println!("{summary}");
    assert!(misdiagnoses.len() <= 5, "{summary}");
}

#[test]
fn no_cause_is_named_in_50_healthy_meshes() {
    let mut false_alarms = Vec::new();
    for seed in list_seeds() {
        let mut mesh = match seed % 5 {
            0 => RandomMesh::build_behind_nats(seed, false),
            _ => RandomMesh::build_multi_hop(seed),
        };
        mesh.start_nodes();
        if seed % 4 == 0 {
            mesh.apply_policy("*", "udp");
        }
        mesh.start_background_traffic();
        false_alarms.extend(mesh.find_causes().into_iter().map(|cause| (seed, cause)));
    }
    assert_eq!(false_alarms, []);
}
