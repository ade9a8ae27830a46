# shellcheck shell=bash
# A code finds its own network among others. A revoked member gives up the Wi-Fi, and a member that
# missed the rotation of the mesh key still finds it. An expired member keeps it, and learns of
# its extension.

create_laptops ana zed ben cho
start_network_manager ana zed ben cho
initial_state=$(dump_wifi_state cho)
code=$(run_on ana hopvine init field --wifi)
run_on zed hopvine init other --wifi >/dev/null

# Ben associates with the wrong network first.
set_range 'zed ben' 'ana cho'
join_in_parallel "$code" ben cho &
joins_pid=$!
wait_until "$(get_deadline 40)" "ben tries the other network" has_wifi_status zed 'for 1 station'
set_range 'ana zed ben cho'
wait "$joins_pid"
wait_until "$(get_deadline 60)" "ben reaches cho" can_ping ben cho

run_on ben hopvine wifi down
wait_until "$(get_deadline 60)" "ana reaches cho" can_ping ana cho
run_on ana hopvine revoke cho
wait_until "$(get_deadline 60)" "cho has given up the Wi-Fi" has_wifi_state cho "$initial_state"
assert_fails 'no longer a member' run_on cho hopvine wifi up
run_on ben hopvine wifi up
wait_until "$(get_deadline 30)" "ben reaches ana after the rotation" can_ping ben ana

run_on ana hopvine extend ben 3s
wait_until "$(get_deadline 30)" "ben has expired" run_on ben sh -c 'hopvine status --json | grep membership_expired'
run_on ana hopvine extend ben 1d
wait_until "$(get_deadline 90)" "ben reaches ana after the extension" can_ping ben ana
