//! Fuzz entry point for the parsers of user-written text: invite tokens, config, policy and
//! scenario files. The entry point is meant to run with the small stack of the daemon's `slow-work`
//! thread.

use crate::api::config::NodeConfig;
use crate::daemon::store::config_file::edit_config_text;
use crate::roster::policy::Policy;
use crate::roster::token::InviteToken;
use crate::sim::scenario::SimScenario;

const MAX_FUZZ_INPUT_BYTES: usize = 64 * 1024;

/// Parses `fuzz_input` as each file type. The last line of `fuzz_input` is also applied to the
/// preceding text as the `key=value` argument of `hopvine set`.
pub fn fuzz_file_parsers(fuzz_input: &[u8]) {
    let Ok(input_text) = crate::text::decode_unicode_text(fuzz_input, MAX_FUZZ_INPUT_BYTES) else {
        return;
    };
    _ = (
        InviteToken::extract_from_text(&input_text),
        NodeConfig::parse(&input_text),
        Policy::parse(&input_text),
        SimScenario::parse(&input_text),
        serde_json::from_str::<crate::roster::local_state::LocalMembershipState>(&input_text),
    );
    let (original_text, last_line) = input_text
        .trim_end()
        .rsplit_once('\n')
        .unwrap_or(("", &input_text));
    let (config_key, config_value) = last_line.split_once('=').unwrap_or((last_line, "none"));
    if let Ok((edited_text, config)) =
        edit_config_text(original_text, config_key.trim(), config_value)
    {
        assert_eq!(
            NodeConfig::parse(&edited_text).ok(),
            Some(config),
            "the text that `set` writes must parse to the config that it returns"
        );
    }
}

pub fn build_seed_inputs() -> Vec<Vec<u8>> {
    let deeply_nested_toml = format!(
        "\"#\" = {}1{}",
        format!("{{{}a=", "a.".repeat(70)).repeat(78),
        "}".repeat(78)
    );
    [
        "# Mine.\npeers = [\"a:1\", '[::1]:2']\ncapacity.eth0 = \"2M\"\n[routing]\njitter = \"1ms\"\nrouting.metric = hops",
        "exit_node = \"b\"\nservices = [\"tcp/22\"]\n[[qos]]\nto = \"b\"\nmax_delay = \"20ms\"\nadvertise_routes = 192.168.7.0/24",
        "[[allow]]\nfrom = [\"tag:a\"]\nto = [\"*\", \"0.0.0.0/0\"]\nports = [\"tcp/1-2\"]\ngroups = [\"broadcast\"]",
        "allow = [{ from = [\"\"\"a\"\"\"], to = [\"b\"] }]",
        include_str!("../sim/studies/diamond.toml"),
        &deeply_nested_toml,
    ]
    .map(|fuzz_seed_text| fuzz_seed_text.as_bytes().to_vec())
    .into()
}
