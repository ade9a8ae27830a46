//! Tests the per-peer metrics, and the shipped alert rules and dashboard, with the real Prometheus.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::lab::traffic;
use crate::lab::*;

const ALERT_RULES: &str = include_str!("../../../packaging/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../packaging/monitoring/dashboard.json");
const PROMETHEUS_CONFIG: &str = "
global: {scrape_interval: 2s, evaluation_interval: 1s}
rule_files: [alerts.yml]
scrape_configs: [{job_name: hopvine, static_configs: [{targets: ['127.0.0.1:9469']}]}]
";

fn get_tool_path(program_name: &str) -> String {
    format!("{}/usr/bin/{program_name}", get_tools_directory())
}

/// Evaluates `expression` on the Prometheus server of `host`. Returns no samples while it starts.
fn query_samples(host: &TestHost, expression: &str) -> Vec<Value> {
    let process_output = host.capture_output(&format!(
        "curl -s --noproxy '*' http://127.0.0.1:9090/api/v1/query --data-urlencode 'query={expression}'"
    ));
    let response_json: Value = serde_json::from_slice(&process_output.stdout).unwrap_or_default();
    assert_ne!(
        response_json["status"], "error",
        "{expression}: {response_json}"
    );
    response_json["data"]["result"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

#[track_caller]
fn wait_for_samples(host: &TestHost, expression: &str) {
    wait_until(&format!("{expression} has a sample"), || {
        !query_samples(host, expression).is_empty() || {
            sleep_millis(200);
            false
        }
    });
}

/// Waits until exactly `expected_names` are pending or firing.
#[track_caller]
fn wait_for_alerts(host: &TestHost, expected_names: &[&str]) {
    wait_until(&format!("the active alerts are {expected_names:?}"), || {
        sleep_millis(200);
        let alert_names: BTreeSet<_> = (query_samples(host, "ALERTS").iter())
            .map(|sample| sample["metric"]["alertname"].as_str().unwrap().to_owned())
            .collect();
        alert_names.iter().eq(expected_names)
    });
}

#[test]
fn each_alert_fires_on_its_own_condition_only() {
    let cases_path = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/system/monitoring/alert_cases.yml"
    );
    let alert_cases = std::fs::read_to_string(cases_path).unwrap();
    let alert_names: Vec<_> = (ALERT_RULES.lines())
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert!(!alert_names.is_empty());
    for alert_name in alert_names {
        assert!(
            alert_cases.contains(&format!("alertname=\"{alert_name}\"")),
            "{alert_name} has no case"
        );
    }
    TestHost::new("a").run_shell(&format!(
        "{} test rules {cases_path}",
        get_tool_path("promtool")
    ));
}

#[test]
fn prometheus_scrapes_a_daemon_and_evaluates_the_rules_and_dashboard() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    ana.run_hopvine("set metrics_listen 127.0.0.1:9469 && hopvine set capacity.to-ben 80M");
    std::fs::write(ana.get_file_path("alerts.yml"), ALERT_RULES).unwrap();
    std::fs::write(ana.get_file_path("prometheus.yml"), PROMETHEUS_CONFIG).unwrap();
    let _prometheus = ana.spawn_background(&format!(
        "{} --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address 127.0.0.1:9090",
        get_tool_path("prometheus")
    ));
    traffic::run_transfer(ana, cy, cy.get_mesh_ipv4(), 1_000_000);
    let _ping_process = ana.spawn_background(&format!("ping -q -w 120 {}", cy.get_mesh_ipv4()));
    // A packet for an unassigned address creates a series of `hopvine_drops_total`.
    let resolver_address = &ana.run_hopvine_json("status")["network"]["resolver"];
    ana.capture_output(&format!("ping -c 1 -W 0.1 {resolver_address}"));
    for expression in [
        r#"hopvine_node_info{network="home", name="ana"} == 1"#,
        "sum(hopvine_peer_up) == 2",
        r#"hopvine_peer_hops{peer="cy"} == 2"#,
        r#"hopvine_peer_linked{peer="cy"} == 0"#,
        r#"hopvine_peer_linked{peer="ben"} == 1"#,
        r#"hopvine_peer_bytes_total{peer="cy", direction="sent"} > 1e6"#,
        r#"hopvine_peer_bytes_total{peer="ben", direction="sent"} < 1e5"#,
        r#"0 < hopvine_peer_link_capacity_bytes_per_second{peer="ben"} <= 1e7"#,
    ] {
        wait_for_samples(ana, expression);
    }
    wait_for_alerts(ana, &[]);
    ana.run_shell("curl -sf --noproxy '*' 'http://127.0.0.1:9469/metrics?presence=false'");

    ben.run_shell(
        "ip link add lan0 type veth peer lan1 && ip address add 192.168.77.1/24 dev lan0",
    );
    ben.run_shell("ip link set lan0 up && ip link set lan1 up && hopvine set advertise_routes 192.168.77.0/24");
    wait_for_samples(
        ana,
        r#"ALERTS{alertname="HopvineWarningActive", code="subnet_unapproved"}"#,
    );
    let metric_names: BTreeSet<_> = [ALERT_RULES, DASHBOARD]
        .into_iter()
        .flat_map(|file_text| {
            file_text.split(|character: char| !character.is_alphanumeric() && character != '_')
        })
        .filter(|word| word.starts_with("hopvine_"))
        .collect();
    for metric_name in metric_names {
        wait_for_samples(ana, metric_name);
    }
    let dashboard_json: Value = serde_json::from_str(DASHBOARD).unwrap();
    for panel in dashboard_json["panels"].as_array().unwrap() {
        let expression = (panel["targets"][0]["expr"].as_str().unwrap())
            .replace("$instance", ".+")
            .replace("$peer", ".+")
            .replace("$__rate_interval", "1m");
        wait_for_samples(ana, &expression);
    }
    ana.run_hopvine("approve ben 192.168.77.0/24");

    cy.run_hopvine("down");
    wait_for_samples(ana, r#"ALERTS{alertname="HopvinePeerDown", peer="cy"}"#);
    wait_for_alerts(ana, &["HopvinePeerDown"]);
    ben.run_hopvine("down");
    wait_for_samples(
        ana,
        r#"ALERTS{alertname="HopvineNodeIsolated"} unless on () ALERTS{alertname="HopvinePeerDown"}"#,
    );
    ana.run_hopvine("down");
    wait_for_alerts(ana, &["HopvineNodeDown"]);
}
