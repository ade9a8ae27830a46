//! Parses a table in the format of `nft --json`. See `libnftables-json(5)`.

use std::collections::BTreeMap;

use serde_json::Value;

use super::ruleset::{
    FirewallChain, HostFirewallRule, MatchCondition, MatchField, NetfilterHook, NetfilterVerdict,
};

/// Returns the objects of type `nft_object_type` in `nft_listing`, the JSON output of `nft list`.
pub fn find_objects<'a>(
    nft_listing: &'a Value,
    nft_object_type: &'a str,
) -> impl Iterator<Item = &'a Value> {
    as_json_array(&nft_listing["nftables"])
        .iter()
        .filter_map(move |nft_listing_entry| nft_listing_entry.get(nft_object_type))
}

pub fn json_to_string(json_value: &Value) -> String {
    json_value
        .as_str()
        .map_or_else(|| json_value.to_string(), str::to_owned)
}

fn as_json_array(json_value: &Value) -> &[Value] {
    json_value.as_array().map_or(&[], Vec::as_slice)
}

pub fn parse_filter_hook(chain_object: &Value) -> Option<NetfilterHook> {
    NetfilterHook::from_name(chain_object["hook"].as_str()?)
        .filter(|_| chain_object["type"] == "filter")
}

pub fn parse_chains(nft_listing: &Value) -> BTreeMap<String, FirewallChain> {
    let mut chains_by_name = BTreeMap::<String, FirewallChain>::new();
    if find_objects(nft_listing, "table")
        .any(|table_object| table_object["flags"].to_string().contains("dormant"))
    {
        return chains_by_name;
    }
    for chain_object in find_objects(nft_listing, "chain") {
        let firewall_chain = chains_by_name
            .entry(json_to_string(&chain_object["name"]))
            .or_default();
        firewall_chain.hook = parse_filter_hook(chain_object);
        firewall_chain.drops_by_default = chain_object["policy"] == "drop";
    }
    for rule_object in find_objects(nft_listing, "rule") {
        let firewall_chain = chains_by_name
            .entry(json_to_string(&rule_object["chain"]))
            .or_default();
        firewall_chain
            .rules
            .extend(parse_nft_rule(rule_object, nft_listing));
    }
    chains_by_name
}

/// Parses one nftables rule. A rule with a verdict map is expanded into one rule per map entry.
fn parse_nft_rule(rule_object: &Value, nft_listing: &Value) -> Vec<HostFirewallRule> {
    let [address_family, table_name, chain_name, rule_handle] =
        ["family", "table", "chain", "handle"]
            .map(|json_key| json_to_string(&rule_object[json_key]));
    let mut firewall_rule = HostFirewallRule {
        comment: rule_object["comment"]
            .as_str()
            .unwrap_or_default()
            .to_owned(),
        delete_args: [
            "delete",
            "rule",
            &address_family,
            &table_name,
            &chain_name,
            "handle",
            &rule_handle,
        ]
        .map(str::to_owned)
        .into(),
        ..HostFirewallRule::default()
    };
    for nft_statement in as_json_array(&rule_object["expr"]) {
        if let Some(match_statement) = nft_statement.get("match") {
            let match_operator = match_statement["op"].as_str().unwrap_or_default();
            firewall_rule.conditions.extend(parse_nft_match_conditions(
                &match_statement["left"],
                match_operator,
                &match_statement["right"],
                nft_listing,
            ));
        } else if let Some(verdict_map) = nft_statement.get("vmap") {
            let verdict_map_entry = |verdict_map_entry: &Value| {
                let mut firewall_rule = firewall_rule.clone();
                firewall_rule.conditions.extend(parse_nft_match_conditions(
                    &verdict_map["key"],
                    "==",
                    &verdict_map_entry[0],
                    nft_listing,
                ));
                firewall_rule.verdict = parse_verdict(&verdict_map_entry[1]);
                firewall_rule
            };
            return resolve_nft_set_elements(&verdict_map["data"], nft_listing)
                .iter()
                .map(verdict_map_entry)
                .collect();
        } else if let Some(rule_verdict) = parse_verdict(nft_statement) {
            firewall_rule.verdict = Some(rule_verdict);
        } else if !is_non_filtering_statement(nft_statement) {
            firewall_rule
                .conditions
                .push(MatchCondition::new(MatchField::Unsupported, ""));
        }
    }
    vec![firewall_rule]
}

fn is_non_filtering_statement(nft_statement: &Value) -> bool {
    let is_under_rate_limit = nft_statement
        .get("limit")
        .is_some_and(|limit_statement| limit_statement["inv"] != true);
    is_under_rate_limit
        || ["counter", "log", "mangle"]
            .iter()
            .any(|nft_statement_type| nft_statement.get(nft_statement_type).is_some())
}

fn parse_verdict(nft_statement: &Value) -> Option<NetfilterVerdict> {
    let (statement_type, statement_body) = nft_statement.as_object()?.iter().next()?;
    match statement_type.as_str() {
        "accept" => Some(NetfilterVerdict::Accept),
        "drop" | "reject" => Some(NetfilterVerdict::Drop),
        "return" => Some(NetfilterVerdict::Return),
        "jump" => Some(NetfilterVerdict::Jump(json_to_string(
            &statement_body["target"],
        ))),
        "goto" => Some(NetfilterVerdict::Goto(json_to_string(
            &statement_body["target"],
        ))),
        _ => None,
    }
}

/// Parses a match expression. A match on a header field also implies a condition that the packet
/// has that header.
fn parse_nft_match_conditions(
    left_operand: &Value,
    match_operator: &str,
    right_operand: &Value,
    nft_listing: &Value,
) -> Vec<MatchCondition> {
    let meta_key = ["meta", "ct"]
        .iter()
        .find_map(|nft_expression_type| left_operand[nft_expression_type]["key"].as_str());
    let match_field = match meta_key.or(left_operand["payload"]["field"].as_str()) {
        _ if !matches!(match_operator, "==" | "!=" | "in") => MatchField::Unsupported,
        _ if left_operand["payload"]["protocol"] == "ether" => MatchField::Unsupported,
        Some("iif" | "iifname") => MatchField::InputInterface,
        Some("oif" | "oifname") => MatchField::OutputInterface,
        Some("nfproto") => MatchField::Family,
        Some("l4proto" | "nexthdr") => MatchField::Protocol,
        Some("protocol") if meta_key.is_none() => MatchField::Protocol,
        Some("saddr") => MatchField::Source,
        Some("daddr") => MatchField::Destination,
        Some("sport") => MatchField::SourcePort,
        Some("dport") => MatchField::DestinationPort,
        Some("state") => MatchField::ConnectionState,
        _ if left_operand["fib"]["result"] == "type"
            && left_operand["fib"]["flags"][0] == "daddr" =>
        {
            MatchField::DestinationAddressType
        }
        _ => MatchField::Unsupported,
    };
    let protocol_match_condition = match left_operand["payload"]["protocol"].as_str() {
        Some("ip") => Some(MatchCondition::new(MatchField::Family, "ipv4")),
        Some("ip6") => Some(MatchCondition::new(MatchField::Family, "ipv6")),
        Some("th") | None => None,
        Some(protocol) => Some(MatchCondition::new(MatchField::Protocol, protocol)),
    };
    let match_values = resolve_nft_set_elements(right_operand, nft_listing)
        .iter()
        .map(format_nft_set_element)
        .collect();
    protocol_match_condition
        .into_iter()
        .chain([MatchCondition {
            field: match_field,
            values: match_values,
            is_negated: match_operator == "!=",
        }])
        .collect()
}

/// Returns the elements of a named or anonymous set or map. Any other value is returned as a single
/// element.
fn resolve_nft_set_elements<'a>(nft_set_json: &'a Value, nft_listing: &'a Value) -> &'a [Value] {
    if let Some(set_name) = nft_set_json
        .as_str()
        .and_then(|set_reference| set_reference.strip_prefix('@'))
    {
        let mut named_sets =
            find_objects(nft_listing, "set").chain(find_objects(nft_listing, "map"));
        return named_sets
            .find(|set_object| set_object["name"] == set_name)
            .map_or(&[], |set_object| as_json_array(&set_object["elem"]));
    }
    let nft_set_json = nft_set_json.get("set").unwrap_or(nft_set_json);
    nft_set_json
        .as_array()
        .map_or(std::slice::from_ref(nft_set_json), Vec::as_slice)
}

fn format_nft_set_element(set_element: &Value) -> String {
    if let Some(wrapped_element) = set_element.get("elem") {
        format_nft_set_element(&wrapped_element["val"])
    } else if let Some(prefix) = set_element.get("prefix") {
        format!("{}/{}", json_to_string(&prefix["addr"]), prefix["len"])
    } else if let Some(range_bounds) = set_element.get("range") {
        format!(
            "{}-{}",
            json_to_string(&range_bounds[0]),
            json_to_string(&range_bounds[1])
        )
    } else {
        json_to_string(set_element)
    }
}
