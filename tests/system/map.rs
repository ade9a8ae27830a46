//! Tests of the `hopvine map` command and of the network topology web page that it serves.

use std::net::Ipv4Addr;

use crate::lab::traffic;
use crate::lab::*;

#[test]
fn map_page_shows_routes_and_multicast_trees_after_link_failure() {
    let member_hosts @ [a, b, c, d] = &create_hosts(["ana", "ben", "cy", "dee"]);
    connect_in_chain(&[a, b, d, c, a]);
    enrol_hosts(&member_hosts.each_ref());
    wait_for_direct_links(&[(b, d), (c, d)]);
    let mut map_server_process = a.spawn_background("hopvine map");
    let map_url = map_server_process.read_line();
    let get_http_status = |arguments: &str| {
        a.run_shell(&format!(
            "curl -s --noproxy '*' -o /dev/null -w '%{{http_code}}' {arguments}"
        ))
    };
    let url_without_token = map_url.rsplitn(3, '/').last().unwrap();
    assert_eq!(
        [
            &map_url,
            url_without_token,
            &format!("-H 'Host: evil.example' {map_url}"),
            &format!("-X POST {map_url}")
        ]
        .map(get_http_status),
        ["200", "403", "403", "405"]
    );
    assert!(
        !a.run_shell(&format!(
            "curl -s --noproxy '*' {map_url} {map_url}page.js {map_url}page.css"
        ))
        .contains("http"),
        "the page must not reference external resources"
    );

    let render_page = |query_string: &str| {
        let chromium_flags = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --no-proxy-server";
        a.run_shell(&format!("chromium --headless --no-sandbox {chromium_flags} --user-data-dir=profile --virtual-time-budget=500 --dump-dom '{map_url}{query_string}'"))
    };
    let initial_map_page = render_page("?peer=dee");
    assert!(
        initial_map_page.contains("4 of 4 members in reach, 4 links")
            && initial_map_page.contains("ana (you)"),
        "{initial_map_page}"
    );
    let (active_relay, alternate_relay) = if initial_map_page.contains("ana → ben → dee") {
        (b, c)
    } else {
        (c, b)
    };
    set_link_blocked(a, active_relay, true);
    wait_until("the page shows the new route", || {
        render_page("?peer=dee").contains(&format!("ana → {} → dee", alternate_relay.name))
    });

    let group = Ipv4Addr::new(239, 1, 2, 3);
    let _group_sockets = [a, d].map(|host| traffic::join_multicast_group(host, group));
    traffic::wait_for_stable_tree(&[a, d], &member_hosts.each_ref(), group);
    assert_eq!(
        render_page("?group=239.1.2.3")
            .matches("stroke-width=\"3.5\"")
            .count(),
        2
    );
    assert_eq!(
        a.run_hopvine("map --dot --group 239.1.2.3")
            .matches("penwidth")
            .count(),
        2
    );
    assert!(a.run_hopvine("map --svg").starts_with("<svg"));
}
