#!/usr/bin/env bash
# Tunes a host for bpaxos. `show` changes nothing. `apply` records each old value before it changes
# it, and `undo` puts them all back. Only the limit on locked memory outlasts a reboot.
set -euo pipefail

usage() {
  echo "usage: $0 show|apply|undo INTERFACE [--irq-cores 0,1] [--mtu 9001] [--only NAME,...] [--state FILE]" >&2
  echo "names: buffers, mtu, rings, interrupts, busy-poll, memlock" >&2
  exit 2
}

(($# >= 2)) || usage
action=$1 interface=$2
shift 2
mtu=9001 irq_cores="" state=/var/lib/bpaxos-tuning/$interface
only=buffers,mtu,rings,interrupts,busy-poll,memlock
while (($#)); do
  (($# >= 2)) || usage
  case $1 in
    --irq-cores) irq_cores=$2 ;;
    --mtu) mtu=$2 ;;
    --only) only=$2 ;;
    --state) state=$2 ;;
    *) usage ;;
  esac
  shift 2
done
[[ $action =~ ^(show|apply|undo)$ && $mtu =~ ^[0-9]+$ && $irq_cores =~ ^([0-9]+(,[0-9]+)*)?$ ]] || usage
[[ ,$only =~ ^(,(buffers|mtu|rings|interrupts|busy-poll|memlock))+$ ]] || usage
if [[ $interface == */* || ! -d /sys/class/net/$interface ]]; then
  printf 'there is no interface %q; see `ip link`\n' "$interface" >&2
  exit 2
fi
limits=/etc/security/limits.d/bpaxos.conf

# The size of ring $1 (RX or TX), in section $2 of `ethtool -g`: 1 for the most, 2 for the current.
ring() {
  ethtool -g "$interface" 2>/dev/null | awk -v name="$1:" -v wanted="$2" \
    '$1 == name && ++seen == wanted && $2 ~ /^[0-9]+$/ { print $2 }'
}

# A setting is a file in /proc or /sys, ring:RX, ring:TX or memlock.
get() {
  case $1 in
    ring:*) ring "${1#ring:}" 2 ;;
    memlock) if [[ -e $limits ]]; then awk 'NR == 1 { print $4 }' $limits; else echo default; fi ;;
    *) [[ ! -r $1 ]] || tr '\t' ' ' <"$1" ;;
  esac
}

put() {
  case $1 in
    ring:RX) ethtool -G "$interface" rx "$2" ;;
    ring:TX) ethtool -G "$interface" tx "$2" ;;
    memlock) if [[ $2 == default ]]; then rm -f $limits; else echo "bpaxos - memlock $2" >$limits; fi ;;
    *) echo "$2" >"$1" ;;
  esac
}

failures=0
want() {
  local old
  old=$(get "$1") || true
  if [[ -z $old || -z $2 ]]; then
    echo "$1: not available here"
  elif [[ $old == "$2" ]]; then
    echo "$1: $old already"
  else
    echo "$1: $old -> $2"
    [[ $action == apply ]] || return 0
    mkdir -p "$(dirname "$state")"
    grep -qsF "$1=" "$state" || echo "$1=$old" >>"$state"
    put "$1" "$2" || failures=$((failures + 1))
  fi
}

wanted() { [[ ,$only, == *,$1,* ]]; }

if [[ $action == undo ]]; then
  [[ -e $state ]] || { echo "nothing to undo"; exit 0; }
  while IFS== read -r setting old; do
    now=$(get "$setting") || true
    [[ $now != "$old" ]] || continue
    echo "$setting: $now -> $old"
    put "$setting" "$old" || failures=$((failures + 1))
  done <"$state"
  ((failures)) || rm "$state"
else
  if wanted buffers; then
    # Room for a leader's whole window in one socket. bpaxos leaves the sizing to the kernel.
    want /proc/sys/net/ipv4/tcp_rmem "4096 1048576 16777216"
    want /proc/sys/net/ipv4/tcp_wmem "4096 1048576 16777216"
    want /proc/sys/net/ipv4/tcp_slow_start_after_idle 0
  fi
  if wanted mtu; then want "/sys/class/net/$interface/mtu" "$mtu"; fi
  if wanted rings; then
    for way in RX TX; do want ring:$way "$(ring $way 1 || true)"; done
  fi
  if wanted interrupts && [[ -z $irq_cores ]]; then
    echo "interrupts: left alone; name their cores with --irq-cores"
  elif wanted interrupts; then
    ! pgrep -x irqbalance >/dev/null || echo "interrupts: stop irqbalance, or it will move them again"
    IFS=, read -ra cores <<<"$irq_cores"
    turn=0
    for irq in /sys/class/net/"$interface"/device/{,../}msi_irqs/*; do
      [[ -e $irq ]] || continue
      want "/proc/irq/${irq##*/}/smp_affinity_list" "${cores[turn++ % ${#cores[@]}]}"
    done
    ((turn)) || echo "interrupts: not available here"
  fi
  # With --io epoll, a shard then polls the NIC's queue for 50 µs before it sleeps.
  if wanted busy-poll; then want /proc/sys/net/core/busy_poll 50; fi
  if wanted memlock; then want memlock 65536; fi
fi
if ((failures)); then
  echo "$failures changes were refused; are you root?" >&2
  exit 1
fi
