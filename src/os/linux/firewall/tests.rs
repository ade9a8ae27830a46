use serde_json::json;

use super::*;
use crate::api::remedy::CommandFormatter;
use crate::os::required_flow::RequiredFlowKind;

const OPEN_FIREWALL_COMMAND: &str = "sudo hopvine set open_firewall true";

fn build_firewall_required_flow(flow_kind: RequiredFlowKind) -> RequiredFlow {
    RequiredFlow {
        kind: flow_kind,
        input_interface: if matches!(flow_kind, RequiredFlowKind::InboundUdp(_)) {
            "eth0"
        } else {
            "hopvine0"
        }
        .to_owned(),
        output_interface: if flow_kind == RequiredFlowKind::ForwardFromMesh {
            "eth0"
        } else {
            ""
        }
        .to_owned(),
        source: [10, 87, 0, 2].into(),
        destination: [192, 168, 7, 9].into(),
        is_reply: false,
    }
}

fn collect_remedies(firewall_table: FirewallTable, flow_kind: RequiredFlowKind) -> Vec<String> {
    let blocking_rules = find_blocking_rules_in_tables(
        &[firewall_table],
        &[build_firewall_required_flow(flow_kind)],
    );
    blocking_rules
        .into_iter()
        .map(|blocking_rule| {
            CommandFormatter::default()
                .format_command(&blocking_rule.remedy)
                .unwrap()
        })
        .collect()
}

fn parse_iptables_fixture(rule_lines: &str) -> FirewallTable {
    let iptables_chain_declarations =
        ":INPUT DROP [0:0]\n:FORWARD DROP [0:0]\n:ufw-user-input - [0:0]\n";
    FirewallTable {
        family: "ip".to_owned(),
        name: "filter".to_owned(),
        iptables_program: Some("iptables-nft".to_owned()),
        chains: iptables::parse_chains(&format!(
            "{iptables_chain_declarations}-A INPUT -j ufw-user-input\n{rule_lines}"
        )),
    }
}

#[test]
fn default_drop_policy_blocks_port_unless_rule_accepts_it() {
    let collect_remedies_for_rule = |rule_text| {
        collect_remedies(
            parse_iptables_fixture(&format!("-A ufw-user-input {rule_text}")),
            RequiredFlowKind::InboundUdp(26956),
        )
    };
    for non_accepting_rule in [
        "-p tcp -m tcp --dport 26956 -j ACCEPT",
        "! -i eth+ -j ACCEPT",
        "-s 192.0.2.0/24 -j ACCEPT",
        "-m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT",
        "-m mark --mark 0x1 -j ACCEPT",
        "-m comment --comment \"not -j ACCEPT\" -j LOG",
        "-j ufw-user-input",
    ] {
        assert_eq!(
            collect_remedies_for_rule(non_accepting_rule),
            ["sudo ufw allow 26956/udp"],
            "{non_accepting_rule}"
        );
    }
    for accepting_rule in [
        "-p udp -m multiport --dports 53,26950:26960 -j ACCEPT",
        "-i eth+ -s 10.0.0.0/8 -j ACCEPT",
    ] {
        assert!(
            collect_remedies_for_rule(accepting_rule).is_empty(),
            "{accepting_rule}"
        );
    }
    assert_eq!(
        collect_remedies_for_rule("-p udp -j DROP"),
        [OPEN_FIREWALL_COMMAND],
        "a ufw allow rule appended after a user DROP rule would have no effect"
    );
    assert_eq!(
        collect_remedies(
            parse_iptables_fixture(""),
            RequiredFlowKind::ForwardFromMesh
        ),
        [OPEN_FIREWALL_COMMAND]
    );
    assert!(
        find_blocking_rules_in_tables(
            &[],
            &[build_firewall_required_flow(
                RequiredFlowKind::ForwardFromMesh
            )]
        )
        .is_empty()
    );
}

#[test]
fn verdict_maps_and_named_sets_are_evaluated() {
    let build_firewall_table = || {
        let build_rule = |chain_name, rule_statements| json!({"rule": {"chain": chain_name, "expr": rule_statements}});
        let dport_expression = json!({"payload": {"protocol": "udp", "field": "dport"}});
        let nft_listing = json!({"nftables": [
            {"chain": {"name": "in", "type": "filter", "hook": "input", "policy": "drop"}},
            {"set": {"name": "ports", "elem": [53, {"range": [26956, 26960]}]}},
            build_rule("in", json!([{"vmap": {"key": {"meta": {"key": "iifname"}}, "data": {"set": [["eth0", {"goto": {"target": "lan"}}]]}}}])),
            build_rule("lan", json!([{"match": {"op": "==", "left": dport_expression, "right": "@ports"}}, {"counter": {}}, {"accept": null}])),
        ]});
        FirewallTable {
            family: "inet".to_owned(),
            name: "wall".to_owned(),
            iptables_program: None,
            chains: nft::parse_chains(&nft_listing),
        }
    };
    assert!(
        collect_remedies(build_firewall_table(), RequiredFlowKind::InboundUdp(26956)).is_empty()
    );
    assert!(collect_remedies(build_firewall_table(), RequiredFlowKind::ForwardFromMesh).is_empty());
    assert_eq!(
        collect_remedies(build_firewall_table(), RequiredFlowKind::InboundUdp(26955)),
        [OPEN_FIREWALL_COMMAND]
    );
    assert_eq!(
        collect_remedies(build_firewall_table(), RequiredFlowKind::FromMembers),
        [OPEN_FIREWALL_COMMAND]
    );
}
