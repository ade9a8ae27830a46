# shellcheck shell=bash
# Wi-Fi works in the sandbox of the shipped systemd unit, with udev: an uplink on a second interface
# beside a hotspot, the packet filter, rfkill, a restart, and restoring the earlier connection.

create_laptops router ana ben
start_access_point router home
start_network_manager ana
boot_systemd ben
connect_to_access_point ben home 192.168.7.3 autoconnect no
ben_state=$(dump_wifi_state ben)
wait_for_uplink_and_hotspot() {
  wait_until "$(get_deadline 60)" "ben has an uplink and a hotspot $1" has_wifi_status ben "Joined ana's hotspot. Hosting"
  wait_until "$(get_deadline 10)" "ben reaches ana" can_ping ben ana
}

run_on ben hopvine join "$(run_on ana hopvine init field --wifi)" --wifi
daemon_pid=$(run_on ben systemctl show --value --property MainPID hopvine)
assert_contains "$(run_on ben cat "/proc/$daemon_pid/status")" 'NoNewPrivs:.1 Seccomp:.2'
wait_for_uplink_and_hotspot "under systemd"
assert_contains "$(run_on ben iw dev)" 'Interface hvwifi2'
assert_contains "$(run_on ben nft list tables)" '_wifi_[0-9]+'

run_on ben systemctl restart hopvine
wait_for_uplink_and_hotspot "after a restart"

set_radio_block() { run_on ben sh -c "echo $1 | tee /sys/class/net/wlan0/phy80211/rfkill*/soft" >/dev/null; }
set_radio_block 1
wait_until "$(get_deadline 30)" "wifi status names the block" has_wifi_status ben 'unusable.*blocked in software'
set_radio_block 0
wait_for_uplink_and_hotspot "after the block"

run_on ben systemctl stop hopvine
wait_until "$(get_deadline 45)" "ben is back on its own network after a stop" has_wifi_state ben "$ben_state"

# systemd kills the watchdog process too, so the next daemon must restore the connection.
run_on ben sh -c 'hopvine up && hopvine wifi up'
run_on ben systemctl kill --signal KILL hopvine
wait_until "$(get_deadline 45)" "ben is back on its own network after a kill" has_wifi_state ben "$ben_state"
wait_until "$(get_deadline 20)" "ben reaches the router" run_on ben ping -c 1 -W 1 192.168.7.1
