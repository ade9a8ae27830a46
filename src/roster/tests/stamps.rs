//! Tests the author and timestamp metadata of roster records, and the serial numbers that are
//! derived from the clock.

use super::*;
use crate::roster::record::PolicyPart;
use crate::roster::seals::SealedGroupPrefixes;
use crate::roster::stamp::{RecordStamp, SupersededVersions};
use crate::wire::bytes::WireReader;
use crate::wire::frame::MAX_CONTROL_PAYLOAD_LEN;

const TEST_UNIX_MILLIS: u64 = 1_800_000_000_123;

#[test]
fn record_contains_author_and_timestamp_even_when_signed_by_root_key() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    enrol_member(&mut ana, "cy", false, &mut rng);
    ben.roster.merge_records(&list_encoded_records(&ana.roster));
    let prefix = "192.168.7.0/24".parse().unwrap();
    for admin_membership in [&mut ana, &mut ben] {
        admin_membership.roster.set_clock(TEST_UNIX_MILLIS);
        let signed_record_lists = [
            admin_membership.sign_policy(&"#".repeat(2000)).unwrap(),
            admin_membership
                .sign_route_approval(&parse_roster_name("cy"), prefix)
                .unwrap(),
            admin_membership
                .sign_rename(&parse_roster_name("cy"), &parse_roster_name("dee"), 0)
                .unwrap(),
            admin_membership
                .sign_revocation(&parse_roster_name("cy"), false)
                .unwrap()
                .0,
            vec![
                admin_membership
                    .sign_node_advertisement(build_advertisement_with_prefix(prefix))
                    .unwrap(),
            ],
        ];
        for bytes in signed_record_lists.concat() {
            let record_stamp = RosterRecord::parse(&bytes).unwrap().record_stamp.unwrap();
            assert_eq!(
                (record_stamp.author_id, record_stamp.unix_millis),
                (admin_membership.local_identity.node_id, TEST_UNIX_MILLIS)
            );
        }
    }
}

#[test]
fn record_stamp_round_trips_and_only_root_key_can_override_author() {
    let record_stamp = RecordStamp {
        original_revoker: Some(NodeId(9)),
        superseded_versions: SupersededVersions::default().with_version(NodeId(2), 7),
        same_name_count: Some(3),
        distrusts_target: true,
        ..RecordStamp::new(NodeId(5), TEST_UNIX_MILLIS)
    };
    let mut bytes = b"body".to_vec();
    record_stamp.write(&mut bytes, ROOT_SIGNER_ID);
    assert_eq!(
        RecordStamp::parse_suffix(&bytes, ROOT_SIGNER_ID),
        Some((&b"body"[..], record_stamp))
    );
    assert_eq!(
        RecordStamp::parse_suffix(&bytes, NodeId(6))
            .unwrap()
            .1
            .author_id,
        NodeId(6)
    );
    for start_offset in 5..=bytes.len() {
        assert_eq!(
            RecordStamp::parse_suffix(&bytes[start_offset..], ROOT_SIGNER_ID),
            None
        );
    }
}

#[test]
fn largest_policy_record_fits_in_control_frame() {
    let (mut ana, _) = create_test_network("10.87.0.0/16");
    ana.roster
        .merge_records(&ana.sign_policy("# first").unwrap());
    let record_body = RecordBody::Policy(
        PolicyPart::split_policy_text(2, &"#".repeat(2000), &Default::default())
            .next()
            .unwrap(),
    );
    let mut record_stamp = ana.create_record_stamp(&record_body);
    for author_id_value in 0..20 {
        record_stamp.superseded_versions = record_stamp
            .superseded_versions
            .with_version(NodeId(author_id_value), 0);
    }
    for sync_message in pack_records(true, [ana.sign_with_stamp(&record_body, record_stamp)]) {
        assert!(sync_message.to_bytes().len() <= MAX_CONTROL_PAYLOAD_LEN);
    }
}

#[test]
fn join_response_encodes_group_encryption_serial_with_one_second_precision() {
    let (mut ana, _) = create_test_network("10.87.0.0/16");
    let prefixes = BTreeSet::from(["239.1.0.0/16".parse().unwrap()]);
    let mut rosters_and_responses = Vec::new();
    for (elapsed_millis, is_sealed) in [(0, true), (2000, false), (4000, true), (4001, false)] {
        ana.roster.set_clock(TEST_UNIX_MILLIS + elapsed_millis);
        ana.apply_records(
            &ana.sign_group_encryption_records(&prefixes, is_sealed)
                .unwrap(),
        )
        .unwrap();
        let mut join_response_bytes = Vec::new();
        ana.sealed_group_prefixes.write(&mut join_response_bytes);
        rosters_and_responses.push((ana.roster.clone(), join_response_bytes));
    }
    let mut sealed_prefixes =
        SealedGroupPrefixes::read(&mut WireReader::new(&rosters_and_responses[2].1)).unwrap();
    sealed_prefixes.update_from_roster(&rosters_and_responses[1].0);
    assert_eq!(
        sealed_prefixes.prefixes().len(),
        1,
        "an earlier record opens nothing"
    );
    sealed_prefixes.update_from_roster(&rosters_and_responses[3].0);
    assert_eq!(sealed_prefixes.prefixes().len(), 0);
}

#[test]
fn legacy_policy_with_next_serial_is_not_reported_as_conflict() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    ana.roster.set_clock(TEST_UNIX_MILLIS);
    ana.apply_records(&ana.sign_policy("# ana's").unwrap())
        .unwrap();
    let policy_part =
        PolicyPart::split_policy_text(TEST_UNIX_MILLIS + 1, "# ben's", &Default::default())
            .next()
            .unwrap();
    let signer_identity = &ben.local_identity;
    let unstamped_record = RosterRecord::sign_unstamped(
        &RecordBody::Policy(policy_part),
        signer_identity.node_id,
        &signer_identity.signing_key,
        &ana.roster.root_public_key,
    );
    ana.apply_records(&[unstamped_record]).unwrap();
    assert_eq!(ana.roster.signed_policy().unwrap().policy_text, "# ben's");
    assert_eq!(
        ana.local_change_log
            .list_overridden_settings(TEST_UNIX_MILLIS)
            .count(),
        0
    );
}
