//! Compares `PolicyDiff` with the packet filter's verdicts, and tests the policy's annex.

use std::net::IpAddr;

use ipnet::IpNet;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::roster::policy::{MAX_POLICY_BYTES, Policy, PolicyDestination, PolicyFlow};
use crate::roster::policy_annex::{MAX_POLICY_VERSIONS, PolicyAnnex, PolicyVersion};
use crate::roster::policy_diff::{AccessChange, AccessScope, PolicyDiff};
use crate::roster::record::{NodeAdvertisement, PolicyPart};

const MEMBER_SELECTORS: [&str; 6] = ["*", "ana", "ben", "cy", "tag:lab", "tag:typo"];
const SUBNET_SELECTORS: [&str; 5] = [
    "0.0.0.0/0",
    "192.168.0.0/16",
    "192.168.7.0/25",
    "192.168.7.5",
    "8.8.0.0/16",
];
const GROUP_SELECTORS: [&str; 5] = ["*", "broadcast", "239.0.0.0/8", "239.1.0.0/16", "239.1.2.3"];
const PORT_SELECTORS: [&str; 6] = ["tcp", "tcp/22", "tcp/20-80", "udp/53", "icmp", "47"];

fn generate_policy_text(rng: &mut SecureRng) -> String {
    let generate_list = |rng: &mut SecureRng, selectors: &[&'static str]| -> Vec<&str> {
        (0..rng.random_range(1..3))
            .map(|_| *selectors.choose(rng).unwrap())
            .collect()
    };
    let mut policy_text = String::new();
    for _ in 0..rng.random_range(0..5) {
        let sender_selectors = generate_list(rng, &MEMBER_SELECTORS);
        let receiver_selectors =
            generate_list(rng, &[&MEMBER_SELECTORS[..], &SUBNET_SELECTORS].concat());
        policy_text +=
            &format!("[[allow]]\nfrom = {sender_selectors:?}\nto = {receiver_selectors:?}\n");
        for (rule_key, selectors) in [("ports", &PORT_SELECTORS[..]), ("groups", &GROUP_SELECTORS)]
        {
            if rng.random() {
                policy_text += &format!("{rule_key} = {:?}\n", generate_list(rng, selectors));
            }
        }
    }
    policy_text
}

fn covers_flow(
    access_change: &AccessChange,
    sender: &Member,
    receiver: &Member,
    policy_flow: &PolicyFlow,
) -> bool {
    let is_in_scope = |prefix: Option<IpNet>, address: IpAddr| {
        prefix.is_none_or(|prefix| prefix.contains(&address))
            && !(access_change.except_prefixes.iter()).any(|prefix| prefix.contains(&address))
    };
    let has_receiver = access_change.to.contains(&receiver.name);
    let covers_destination = match (access_change.scope, policy_flow.destination) {
        (AccessScope::Unicast, PolicyDestination::LocalNode) => has_receiver,
        (AccessScope::Groups(prefix), PolicyDestination::Group(group)) => {
            has_receiver && is_in_scope(prefix, group)
        }
        (AccessScope::Subnet(prefix), PolicyDestination::ExternalAddress(address)) => {
            subnet::prefix_grants_address(prefix, address) && is_in_scope(Some(prefix), address)
        }
        _ => false,
    };
    let is_port_listed = (access_change.ports.iter()).any(|port_selector| {
        port_selector.matches_port(policy_flow.protocol, policy_flow.destination_port)
    });
    access_change.from.contains(&sender.name)
        && covers_destination
        && is_port_listed != access_change.all_except_ports
}

#[test]
fn diff_lists_exactly_the_flows_whose_verdict_changes() {
    let (mut ana, mut rng) = create_test_network("10.9.0.0/24");
    let invite_token = ana
        .create_invite(build_invite_options(3, false), Vec::new(), 0, &mut rng)
        .unwrap();
    for member_name in ["ben", "cy", "dee"] {
        join_with_token(&mut ana, &invite_token, member_name, 0, &mut rng).unwrap();
    }
    let advertisement_record = ana.sign_node_advertisement(NodeAdvertisement {
        prefixes: ["0.0.0.0/0", "192.168.7.0/24"]
            .map(|prefix| prefix.parse().unwrap())
            .into(),
        ..NodeAdvertisement::default()
    });
    ana.apply_records(&[advertisement_record.unwrap()]).unwrap();
    let roster = &ana.roster;
    let destinations: Vec<_> = [
        "239.1.2.3",
        "239.1.9.9",
        "239.9.9.9",
        "224.0.0.251",
        "255.255.255.255",
    ]
    .map(|address| PolicyDestination::Group(address.parse().unwrap()))
    .into_iter()
    .chain(
        [
            "192.168.7.5",
            "192.168.7.6",
            "192.168.7.200",
            "8.8.8.8",
            "9.9.9.9",
        ]
        .map(|address| PolicyDestination::ExternalAddress(address.parse().unwrap())),
    )
    .chain([PolicyDestination::LocalNode])
    .collect();
    let protocols_and_ports = [19, 20, 22, 80, 81]
        .map(|port| (6, Some(port)))
        .into_iter()
        .chain([
            (17, Some(53)),
            (17, Some(54)),
            (1, None),
            (58, None),
            (47, None),
            (50, None),
        ]);
    let mut changed_flow_count = 0;
    for _ in 0..300 {
        let policy_texts = [(); 2].map(|()| generate_policy_text(&mut rng));
        let policies = policy_texts
            .each_ref()
            .map(|policy_text| Policy::from_enforced_text(policy_text));
        let policy_diff = PolicyDiff::from_policies(&policies[0], &policies[1], roster);
        for receiver in roster.iter_active_members() {
            let resolved_policies = policies
                .each_ref()
                .map(|policy| policy.resolve_for_receiver(receiver, roster));
            for sender in roster
                .iter_active_members()
                .filter(|sender| sender.id != receiver.id)
            {
                for &destination in &destinations {
                    for (protocol, port) in protocols_and_ports.clone() {
                        let policy_flow = PolicyFlow {
                            sender_id: sender.id,
                            destination,
                            protocol,
                            destination_port: port,
                        };
                        let [was_allowed, is_allowed] =
                            (resolved_policies.each_ref()).map(|resolved_policy| {
                                resolved_policy.find_allowing_rule(&policy_flow).is_some()
                            });
                        let [is_gained, is_lost] =
                            [&policy_diff.gained, &policy_diff.lost].map(|access_changes| {
                                (access_changes.iter()).any(|access_change| {
                                    covers_flow(access_change, sender, receiver, &policy_flow)
                                })
                            });
                        assert_eq!(
                            (is_gained, is_lost),
                            (is_allowed && !was_allowed, was_allowed && !is_allowed),
                            "{} to {}: {policy_flow:?}\n{policy_texts:?}\n{policy_diff:?}",
                            sender.name,
                            receiver.name
                        );
                        changed_flow_count += usize::from(is_gained || is_lost);
                    }
                }
            }
        }
    }
    assert!(changed_flow_count > 10_000, "{changed_flow_count}");
}

#[test]
fn later_joiner_gets_previous_policy_and_history_from_annex() {
    let (mut ana, mut rng) = create_test_network("10.9.0.0/24");
    let policy_texts =
        ["#", "é", "\n", "\n"].map(|pattern| pattern.repeat(MAX_POLICY_BYTES / pattern.len()));
    ana.roster.set_clock(1000);
    for policy_text in &policy_texts {
        let policy_records = ana.sign_policy(policy_text).unwrap();
        ana.policy_state = policy_state::LocalPolicyState::Text(policy_text.clone());
        ana.apply_records(&policy_records).unwrap();
    }
    let invite_token = ana
        .create_invite(build_invite_options(1, true), Vec::new(), 0, &mut rng)
        .unwrap();
    let mut ben = join_with_token(&mut ana, &invite_token, "ben", 0, &mut rng).unwrap();
    let encoded_records: Vec<_> = ana
        .roster
        .iter_records()
        .map(|roster_record| roster_record.bytes().to_vec())
        .collect();
    ben.apply_records(&encoded_records).unwrap();
    assert!(ben.roster.signed_policy().unwrap().policy_text == policy_texts[3]);
    assert!(ben.get_previous_policy_text() == Some(&policy_texts[1]));
    assert_eq!(ben.policy_history.0.len(), policy_texts.len());
    let [ana_versions, ben_versions] = [&ana, &ben].map(|membership| {
        Vec::from_iter(
            (membership.policy_history.0.iter())
                .map(|version| (version.serial, version.author, version.unix_millis)),
        )
    });
    assert_eq!(ben_versions, ana_versions);
}

#[test]
fn false_annex_evicts_no_observed_version_and_is_discarded_at_revocation() {
    for (claimed_text, expected_text) in
        [("# ana's", Some("# ana's")), ("", None), ("# false", None)]
    {
        let (mut ana, mut rng) = create_test_network("10.9.0.0/24");
        let invite_token = ana
            .create_invite(build_invite_options(1, true), Vec::new(), 0, &mut rng)
            .unwrap();
        let ben = join_with_token(&mut ana, &invite_token, "ben", 0, &mut rng).unwrap();
        ana.apply_records(&ana.sign_policy("# ana's").unwrap())
            .unwrap();
        let observed_version = ana.policy_history.0[0].clone();
        let false_annex = PolicyAnnex {
            previous_text: Some(claimed_text.to_owned()),
            earlier_versions: (1000..)
                .take(MAX_POLICY_VERSIONS)
                .map(|serial| PolicyVersion {
                    serial,
                    ..observed_version.clone()
                })
                .collect(),
        };
        let policy_records: Vec<_> = PolicyPart::split_policy_text(2000, "# ben's", &false_annex)
            .map(|policy_part| ben.sign_record(&RecordBody::Policy(policy_part)))
            .collect();
        ana.apply_records(&policy_records).unwrap();
        assert!(ana.policy_history.0.contains(&observed_version));

        let (revocation_records, _) = ana
            .sign_revocation(&parse_roster_name("ben"), false)
            .unwrap();
        ana.apply_records(&revocation_records).unwrap();
        let serials: Vec<_> = ana
            .policy_history
            .0
            .iter()
            .map(|version| version.serial)
            .collect();
        assert_eq!(serials, [observed_version.serial, 2000, 2001]);
        assert_eq!(ana.get_previous_policy_text(), expected_text);
    }
}
