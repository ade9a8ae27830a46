use rand::{RngExt, SeedableRng};

use super::*;
use crate::crypto::SecureRng;
use crate::roster::membership::LocalMembership;

fn create_roster(ipv4_range: &str) -> Roster {
    let [network_name, founder_name] = ["home", "ana"].map(|name_text| name_text.parse().unwrap());
    let rng = &mut SecureRng::seed_from_u64(1);
    LocalMembership::create_network(network_name, ipv4_range.parse().unwrap(), founder_name, rng)
        .roster
}

fn build_query(domain_name: &str, record_type: u16) -> Packet<'_> {
    let mut dns_query = Packet::new_query(7);
    let dns_question = Question::new(
        Name::new(domain_name).unwrap(),
        record_type.try_into().unwrap(),
        CLASS::IN.into(),
        false,
    );
    dns_query.questions.push(dns_question);
    dns_query
}

/// Returns the response code, the answer records' types and the SOA record's owner name, or `None`
/// if `dns_query` is forwarded.
fn summarize_dns_response(
    dns_query: &Packet<'_>,
    roster: &Roster,
) -> Option<(ResponseCode, Vec<u16>, Option<String>)> {
    let dns_response =
        match classify_query(&dns_query.build_bytes_vec().unwrap(), roster, NodeId(0)) {
            DnsQueryAction::Respond(response) => response,
            DnsQueryAction::Forward => return None,
            DnsQueryAction::Discard => panic!("{dns_query:?} was discarded"),
        };
    let dns_response = Packet::parse(&dns_response).unwrap();
    let answer_records = dns_response.answers.iter();
    let soa_record = dns_response.name_servers.first();
    Some((
        dns_response.rcode(),
        answer_records
            .map(|answer_record| answer_record.rdata.type_code().into())
            .collect(),
        soa_record.map(|soa_record| soa_record.name.to_string()),
    ))
}

#[test]
fn member_names_resolve_locally_and_other_names_are_forwarded() {
    let roster = create_roster("10.87.0.0/16");
    let dns_zone_name = Some("home.internal".to_owned());
    for record_type in (0..=300).chain([32_769, 65_280, u16::MAX]) {
        let summarize_query_response =
            |domain_name| summarize_dns_response(&build_query(domain_name, record_type), &roster);
        if [251, 252].contains(&record_type) {
            let refused_response_summary = Some((ResponseCode::Refused, vec![], None));
            assert_eq!(
                summarize_query_response("example.org"),
                refused_response_summary
            );
            continue;
        }
        let expected_response_summary = match record_type {
            1 | 28 => (ResponseCode::NoError, vec![record_type], None),
            255 => (ResponseCode::NoError, vec![1, 28], None),
            _ => (ResponseCode::NoError, vec![], dns_zone_name.clone()),
        };
        assert_eq!(
            summarize_query_response("Ana.HOME.internal"),
            Some(expected_response_summary)
        );
        for domain_name in ["cy.home.internal", "www.ana.home.internal"] {
            let expected_response_summary =
                (ResponseCode::NameError, vec![], dns_zone_name.clone());
            assert_eq!(
                summarize_query_response(domain_name),
                Some(expected_response_summary)
            );
        }
        for domain_name in ["example.org", "ana.xhome.internal", r"ana\.home.internal"] {
            assert_eq!(summarize_query_response(domain_name), None);
        }
    }
}

#[test]
fn reverse_zones_cover_exactly_mesh_range() {
    let mut rng = SecureRng::seed_from_u64(2);
    for prefix_length in crate::roster::record::MESH_RANGE_PREFIX_LENGTHS {
        let ipv4_range =
            ipnet::Ipv4Net::new_assert([10, 200, 90, 136].into(), prefix_length).trunc();
        let roster = create_roster(&ipv4_range.to_string());
        let reverse_zones = list_reverse_zones(&roster);
        let member_address = roster.iter_active_members().next().unwrap().ipv4;
        for _ in 0..100 {
            let flipped_bits = rng.random::<u32>() >> rng.random_range(0..32);
            let address = Ipv4Addr::from_bits(member_address.to_bits() ^ flipped_bits);
            let reversed_address = Ipv4Addr::from_bits(address.to_bits().swap_bytes());
            let domain_name = format!("{reversed_address}.in-addr.arpa");
            let zone_contains_name = |dns_zone_name: &&String| {
                format!(".{domain_name}").ends_with(&format!(".{dns_zone_name}"))
            };
            let dns_zone_name = reverse_zones.iter().find(zone_contains_name).cloned();
            assert_eq!(
                dns_zone_name.is_some(),
                ipv4_range.contains(&address),
                "{ipv4_range} {domain_name}"
            );
            let expected_response_summary =
                dns_zone_name.map(|dns_zone_name| match address == member_address {
                    true => (ResponseCode::NoError, vec![12], None),
                    false if dns_zone_name == domain_name => {
                        (ResponseCode::NoError, vec![], Some(dns_zone_name))
                    }
                    false => (ResponseCode::NameError, vec![], Some(dns_zone_name)),
                });
            let actual_response = summarize_dns_response(&build_query(&domain_name, 12), &roster);
            assert_eq!(
                actual_response, expected_response_summary,
                "{ipv4_range} {domain_name}"
            );
        }
    }
}

#[test]
fn reverse_name_ancestors_exist_up_to_zone_apex() {
    let roster = create_roster("10.87.0.0/16");
    let dns_zone_name = list_reverse_zones(&roster).pop().unwrap();
    let address = roster
        .ipv6_prefix
        .to_node_address(roster.iter_active_members().next().unwrap().id);
    let hex_digits = format!("{:032x}", address.to_bits());
    let nibble_labels: String = hex_digits
        .chars()
        .rev()
        .flat_map(|hex_digit| [hex_digit, '.'])
        .collect();
    let domain_name = format!("{nibble_labels}ip6.arpa");
    let summarize_query_response = |domain_name: &str, record_type| {
        summarize_dns_response(&build_query(domain_name, record_type), &roster)
    };
    let no_error_response_code = ResponseCode::NoError;
    assert_eq!(
        summarize_query_response(&domain_name, 12),
        Some((no_error_response_code, vec![12], None))
    );
    for label_count in 1..=16 {
        let expected_response_summary =
            (no_error_response_code, vec![], Some(dns_zone_name.clone()));
        assert_eq!(
            summarize_query_response(&domain_name[2 * label_count..], 12),
            Some(expected_response_summary)
        );
    }
    assert_eq!(summarize_query_response(&domain_name[2 * 17..], 12), None);
    assert_eq!(
        summarize_query_response(&dns_zone_name, 255),
        Some((no_error_response_code, vec![6, 2], None))
    );
    let expected_response_summary = (ResponseCode::NameError, vec![], Some(dns_zone_name));
    assert_eq!(
        summarize_query_response(&format!("0.{domain_name}"), 12),
        Some(expected_response_summary)
    );
}

#[test]
fn invalid_queries_get_error_code_and_responses_are_discarded() {
    let roster = create_roster("10.87.0.0/16");
    let get_error_response_code = |dns_message: &[u8]| {
        assert!(!is_forwardable_dns_message(dns_message));
        match classify_query(dns_message, &roster, NodeId(0)) {
            DnsQueryAction::Respond(response) => Some(Packet::parse(&response).unwrap().rcode()),
            _ => None,
        }
    };
    let dns_query = build_query("example.org", 1);
    let query_bytes = dns_query.build_bytes_vec().unwrap();
    assert!(is_forwardable_dns_message(&query_bytes));
    assert_eq!(
        get_error_response_code(&query_bytes[..20]),
        Some(ResponseCode::FormatError)
    );
    assert_eq!(get_error_response_code(&query_bytes[..11]), None);
    let dns_response = dns_query.clone().into_reply().build_bytes_vec().unwrap();
    assert_eq!(get_error_response_code(&dns_response), None);
    let mut dns_update_message = dns_query;
    *dns_update_message.opcode_mut() = OPCODE::Update;
    let response_code = get_error_response_code(&dns_update_message.build_bytes_vec().unwrap());
    assert_eq!(response_code, Some(ResponseCode::NotImplemented));
}
