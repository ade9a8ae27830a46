# shellcheck shell=bash
# The functions that a scenario uses inside the guest. A laptop is a set of network and mount
# namespaces with one emulated radio, `wlan0`, and its own D-Bus, wpa_supplicant and NetworkManager.

declare -A laptop_pids laptop_phys

get_uptime() {
  local uptime _
  read -r uptime _ </proc/uptime
  echo "${uptime%.*}"
}

log() { echo "[$(get_uptime) s] $*"; }

fail() {
  log "FAILED: $*"
  local laptop
  for laptop in "${!laptop_pids[@]}"; do
    echo "---- $laptop"
    run_on "$laptop" sh -c 'nmcli device; hopvine wifi status; hopvine status; tail -n 40 /var/lib/hopvine/daemon.log
      grep -s "CTRL-EVENT\|AP-STA" /run/wpa_supplicant.log | tail -n 30
      [ ! -d /run/systemd/system ] || journalctl --no-pager --lines 60' || true
  done
  exit 1
}

# run_on LAPTOP COMMAND...
run_on() { nsenter --target "${laptop_pids[$1]}" --net --mount --uts --pid "${@:2}"; }

# get_namespace_pid LAPTOP: prints the id of a process that stays in the laptop's namespaces.
get_namespace_pid() { echo "${laptop_pids[$1]}"; }

# signal_program LAPTOP PROGRAM SIGNAL
signal_program() { kill -s "$3" "$(pgrep --ns "${laptop_pids[$1]}" --nslist net --exact "$2")"; }

# wait_until DEADLINE DESCRIPTION COMMAND...: polls COMMAND until it succeeds. DEADLINE is an uptime.
wait_until() {
  local deadline=$1 description=$2
  until "${@:3}" >/tmp/poll-output 2>&1; do
    (($(get_uptime) < deadline)) || fail "timeout: $description: $(cat /tmp/poll-output)"
    sleep 1
  done
  (($(get_uptime) <= deadline)) || fail "completed after the deadline: $description"
  log "$description"
}

# get_deadline SECONDS: prints the uptime that is SECONDS from now.
get_deadline() { echo $(($(get_uptime) + $1)); }

# assert_contains TEXT PATTERN: PATTERN is an extended regular expression. Line wrapping is ignored.
assert_contains() {
  [[ $(tr -s ' \n' ' ' <<<"$1") =~ $2 ]] || fail "expected /$2/ in: $1"
}

# assert_fails PATTERN COMMAND...: COMMAND must fail, with output that matches PATTERN.
assert_fails() {
  local output
  if output=$("${@:2}" 2>&1); then fail "unexpected success of ${*:2}: $output"; fi
  assert_contains "$output" "$1"
}

# Bit masks of the nl80211 interface types that a card supports: ad hoc is 2, station 4, AP 8 and
# 802.11s 128.
declare -A card_modes=([full]=142 [hotspot]=12 [mesh]=132 [station]=4)

# add_radio MODE_MASK: sends HWSIM_CMD_NEW_RADIO (4) with HWSIM_ATTR_IFTYPE_SUPPORT (23), because the
# module's parameters cannot restrict a radio's modes.
add_radio() {
  local family_id message
  family_id=$(genl ctrl get name MAC80211_HWSIM | grep -Po '^\s*ID: 0x\K\w+')
  printf -v message '\\x%02x' 28 0 0 0 "$((16#$family_id))" 0 1 0 0 0 0 0 0 0 0 0 4 1 0 0 8 0 23 0 "$1" 0 0 0
  printf '%b' "$message" >/tmp/new-radio
  socat -u OPEN:/tmp/new-radio SOCKET-SENDTO:16:3:16:x00000000000000000000
}

# create_laptops NAME[:CARD]...: CARD is a key of `card_modes`, by default `hotspot`. All are in range.
create_laptops() {
  modprobe --all tun veth nf_tables
  modprobe mac80211_hwsim radios=0
  local radio_index=0 specification name card
  for specification; do
    IFS=: read -r name card <<<"$specification"
    add_radio "${card_modes[${card:-hotspot}]}"
    unshare --net --mount --uts sh -c "
      echo $name >/proc/sys/kernel/hostname
      mkdir -p /var/lib/hopvine /etc/hopvine
      for directory in /run /var/lib/hopvine /etc/hopvine /var/lib/NetworkManager /etc/NetworkManager/system-connections; do
        mount -t tmpfs -o mode=755 tmpfs \$directory
      done
      echo 127.0.0.1 localhost >/run/hosts && touch /etc/hosts && mount --bind /run/hosts /etc/hosts
      # The guest has no udev, which NetworkManager accepts where sysfs is read-only, as in a container.
      mount -t sysfs -o ro sysfs /sys
      exec sleep infinity" &
    laptop_pids[$name]=$!
    laptop_phys[$name]=phy$radio_index
    disown
    until [ "$(cat "/proc/$!/comm")" = sleep ]; do sleep 0.1; done
    iw phy "phy$radio_index" set netns "$!"
    run_on "$name" ip link set lo up
    radio_index=$((radio_index + 1))
  done
}

# start_network_manager LAPTOP...
start_network_manager() {
  local laptop
  for laptop; do
    run_on "$laptop" sh -ec 'mkdir -p /run/dbus; dbus-daemon --system
      wpa_supplicant -B -u -t -f /run/wpa_supplicant.log
      NetworkManager --debug >/run/NetworkManager.log 2>&1 &'
  done
  for laptop; do
    wait_until "$(get_deadline 60)" "NetworkManager runs on $laptop" \
      run_on "$laptop" sh -c 'nmcli --terse device | grep wlan0:wifi:disconnected'
  done
}

# boot_systemd LAPTOP: replaces `start_network_manager` for at most one laptop. It then runs systemd
# and udev in its own process namespace, so that `hopvine up` starts the shipped units.
boot_systemd() {
  echo "$1" >/etc/hostname
  run_on "$1" mount -o remount,rw /sys
  run_on "$1" env container=hopvine-test unshare --pid --fork sh -c \
    'mount -t proc proc /proc; exec /usr/lib/systemd/systemd --unit=basic.target --show-status=no --log-target=null' &>/dev/null &
  wait_until "$(get_deadline 10)" "systemd runs on $1" pgrep --exact systemd
  laptop_pids[$1]=$(pgrep --oldest --exact systemd)
  wait_until "$(get_deadline 60)" "systemd has started NetworkManager on $1" \
    run_on "$1" systemctl start systemd-udevd NetworkManager
  wait_until "$(get_deadline 60)" "NetworkManager runs on $1" \
    run_on "$1" sh -c 'nmcli --terse device | grep wlan0:wifi:disconnected'
}

# set_range 'ana ben' 'ben cho'...: two radios are in range only if one argument names both.
set_range() {
  local name cell cell_index group_mask
  for name in "${!laptop_phys[@]}"; do
    cell_index=0 group_mask=0
    for cell; do
      [[ " $cell " != *" $name "* ]] || group_mask=$((group_mask | 1 << cell_index))
      cell_index=$((cell_index + 1))
    done
    echo "$group_mask" >"/sys/kernel/debug/ieee80211/${laptop_phys[$name]}/hwsim/group"
  done
}

# start_access_point NAME SSID [HOSTAPD_LINE...]: makes NAME's radio an open access point at 192.168.7.1.
start_access_point() {
  printf '%s\n' interface=wlan0 hw_mode=g channel=3 "ssid=$2" "${@:3}" >"/tmp/$1.conf"
  run_on "$1" sh -ec "hostapd -B -P /run/hostapd.pid /tmp/$1.conf >/dev/null; ip address replace 192.168.7.1/24 dev wlan0"
}

# connect_to_access_point LAPTOP SSID ADDRESS [NMCLI_SETTING...]: saves a profile and activates it.
connect_to_access_point() {
  run_on "$1" nmcli connection add type wifi con-name "$2" ssid "$2" ipv4.method manual \
    ipv4.addresses "$3/24" ipv4.gateway 192.168.7.1 ipv6.method link-local "${@:4}" >/dev/null
  wait_until "$(get_deadline 60)" "$1 is connected to $2" run_on "$1" nmcli connection up "$2"
}

# power_off LAPTOP: kills its processes and silences its radio, so that it notifies nobody.
power_off() {
  local namespace process
  echo 0 >"/sys/kernel/debug/ieee80211/${laptop_phys[$1]}/hwsim/group"
  namespace=$(readlink "/proc/${laptop_pids[$1]}/ns/net")
  for process in /proc/[0-9]*; do
    [ "$(readlink "$process/ns/net")" != "$namespace" ] || kill -KILL "${process#/proc/}" 2>/dev/null || true
  done
  unset "laptop_pids[$1]" "laptop_phys[$1]"
}

# can_ping LAPTOP MEMBER [NETWORK]
can_ping() { run_on "$1" ping -c 1 -W 1 "$2.${3:-field}.internal"; }

# has_wifi_status LAPTOP PATTERN: matches an extended regular expression against `wifi status`.
has_wifi_status() { run_on "$1" hopvine wifi status | tr -s ' \n' ' ' | grep -E "$2"; }

# join_in_parallel CODE LAPTOP...
join_in_parallel() {
  local laptop join_pids=() join_pid
  for laptop in "${@:2}"; do
    run_on "$laptop" hopvine join "$1" --wifi &
    join_pids+=("$!")
  done
  for join_pid in "${join_pids[@]}"; do wait "$join_pid" || fail "a join failed"; done
}

# Prints everything on a laptop that Hopvine's Wi-Fi could change, except the mesh's own interface
# and tables, which are meant to outlive a killed daemon.
dump_wifi_state() {
  run_on "$1" sh -c '
    iw dev | grep -E "Interface|type|ssid"
    nmcli --terse --fields NAME,DEVICE connection | grep -v hopvine0
    nmcli --terse --fields GENERAL.AUTOCONNECT,GENERAL.NM-MANAGED device show wlan0
    nft list tables | grep wifi
    find /etc/NetworkManager/system-connections /run/NetworkManager/system-connections -type f 2>/dev/null | grep -Ev "/(lo|hopvine0)[.-]"
    ls -A /root
    pgrep --ns $$ --nslist net --exact "nft|cat"
    true'
}

# has_wifi_state LAPTOP EXPECTED_DUMP
has_wifi_state() { diff <(echo "$2") <(dump_wifi_state "$1"); }
