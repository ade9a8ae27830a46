//! Tests the `sim` command.

use crate::lab::*;

#[test]
fn simulator_is_deterministic_per_seed() {
    let host_a = &TestHost::new("a");
    let scenario_toml = "nodes = 3\nduration = \"5s\"\nlink = [{ nodes = [\"a\", \"b\"], wire = { loss = 0.2, jitter = \"9ms\" } }, { nodes = [\"b\", \"c\"] }]\nflow = [{ from = \"a\", to = \"c\", start = \"2s\" }]\n";
    std::fs::write(host_a.get_file_path("lossy.toml"), scenario_toml).unwrap();
    let run_simulation =
        |seed: u32| host_a.run_hopvine_json(&format!("sim lossy.toml --seed {seed}"));
    assert!(
        run_simulation(1) == run_simulation(1)
            && run_simulation(1) != run_simulation(2)
            && run_simulation(1)["flows"][0]["sent"] == 150
    );
    assert!(
        host_a
            .run_hopvine("sim diamond --plots plots")
            .contains("ana to dee")
    );
    assert!(
        host_a
            .run_shell("cat plots/delivery.svg")
            .contains("<polyline")
    );
    host_a.assert_command_fails(
        "sed -i 's/to = \"c\"/to = \"cc\"/' lossy.toml; hopvine sim lossy.toml",
        1,
        "no node is called \"cc\". Did you mean c?",
    );
    host_a.assert_command_fails("hopvine sim daimond", 1, "Did you mean diamond?");
    for (link_settings, expected_error) in [
        ("rate = \"0\"", "\"0\" is not a bandwidth"),
        ("stall = \"150ms\"", "`stall` needs a `rate`"),
        ("rate = \"5M\", stall = \"2s\"", "than `stall_period`"),
    ] {
        std::fs::write(
            host_a.get_file_path("bad.toml"),
            scenario_toml.replace("loss = 0.2", link_settings),
        )
        .unwrap();
        host_a.assert_command_fails("hopvine sim bad.toml", 1, expected_error);
    }
}
