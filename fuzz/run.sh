#!/usr/bin/env bash
# Runs one fuzz target, starting from the golden files: fuzz/run.sh TARGET [SECONDS]
# It needs `cargo install cargo-fuzz`, and works on stable Rust.
set -euo pipefail
cd "$(dirname "$0")/.."
target=${1:?name a target: frames, log, checkpoint, backup, outlook, redis or lua}
golden=tests/golden/format-1/n0
if [[ ! $target =~ ^(frames|log|checkpoint|backup|outlook|redis|lua)$ ]]; then
  echo "fuzz/run.sh: there is no such target" >&2
  exit 2
fi
corpus=fuzz/corpus/$target
mkdir -p "$corpus"
case $target in
  # The target writes the 56 bytes of the segment's header itself, and its cluster's identity is 0.
  log)
    { printf '\0'; tail -c +57 $golden/acceptor-*.log | tr '\376' '\0'; } >"$corpus/acceptor"
    { printf '\1'; tail -c +57 $golden/dependency-*.log | tr '\376' '\0'; } >"$corpus/dependency"
    ;;
  checkpoint)
    { head -c 28 $golden/checkpoint; head -c 24 /dev/zero; tail -c +53 $golden/checkpoint; } >"$corpus/golden"
    golden=tests/golden/format-2/types/n0
    { head -c 28 $golden/checkpoint; head -c 24 /dev/zero; tail -c +53 $golden/checkpoint; } >"$corpus/types"
    ;;
  backup)
    cp $golden/checkpoint $golden/../backup "$corpus"
    ;;
  # The target's directory is that of node n00, and its incarnation is 1.
  outlook)
    node() { printf '{"name":"n0%s","address":"n0%s:1","incarnation":%s,"roles":[%s]}' "$1" "$1" $(($1 + 1)) "$roles"; }
    charter() {
      printf '{"cluster":"test","protocol":"bpaxos","storage":"disk","faults":1,"nodes":[%s],' "$(node 0),$(node 1),$(node "$1")"
      printf '"epoch":{"number":%s,"backup":0,"founders":[%s],"waypoint":%s}}' "$2" "$3" "$4"
    }
    roles='"leader","dependency","proposer","acceptor","replica"'
    printf '{"current":%s,"previous":%s}\n' \
      "$(charter 3 1 1,2,3 '{"from":1,"to":2}')" "$(charter 2 0 '' null)" "$(charter 4 2 1,2,3 null)" null >"$corpus/news"
    printf '{"name":"n01","incarnation":2,"voters":[1,2,3],"is_admitted":true,"is_joiner":false,"outlook":{"current":%s,"previous":null},"newest_level":2,"address":"n01:1","sightings":[{"epoch":0,"incarnation":1,"life":5,"end":[%s,0]}]}\n' \
      "$(charter 2 0 '' null,'"level":2')" 0 "$(charter 2 0 '' null,'"level":2')" 1 "$(charter 2 0 '' null)" 0 >"$corpus/profiles"
    ;;
  redis)
    printf '%s\r\n' 'HELLO 3' 'WATCH a' MULTI 'SET a "\x31" NX GET' 'INCRBY a 5' EXEC 'MSET b 1 c 2' \
      'SCAN 0 MATCH [a-b]* COUNT 1' '*2' '$3' GET '$1' a 'CONFIG GET s*' FLUSHDB >"$corpus/conversation"
    # The shapes of the random commands, after one key of each type.
    number=0
    grep -oE '\b[A-Z]{3,}( [A-Za-z0-9*]+)+' tests/support/random_commands.rs | while read -r shape; do
      printf '%s\r\n' 'SET k 1 EX 2' 'HSET H m 1 n 2' 'RPUSH L m n 3' 'SADD S m n 3' 'ZADD Z 1 m 2 n' 'XADD X 1-1 m v' \
        "$(sed -E 's/ [a-jln-uw-z]\b/ 1/g' <<<"$shape")" >"$corpus/shape-$((number += 1))"
    done
    ;;
  lua)
    number=0
    for sample in '\x00{"a":[1,2.5e3,null,"\\u00e9"]}' '\x01\x82\xa1a\x92\x01\xcb12345678\xa1b\xc3' '\x02\x01\x02\x03\xfe1' \
      '\x03>!4I2c0sd\xfe\x00\x01ab\x00123456789012' '\x04<i3xf\xfe\x01\x02' '\x05^(%a+)%b()[^%d]-$\xfeab(c)d' \
      '\x06(%w)()%f[%s]\xfea %1 %2' '\x07%w+\xfea b' '\x08tohex\xfe\x7f\x02' \
      '\x09local t = {} for i = 1, 9 do t[i] = ("%5d"):format(i):rep(i) end table.sort(t) return table.concat(t, ...)\xfe,'; do
      printf '%b' "$sample" >"$corpus/sample-$((number += 1))"
    done
    ;;
esac
# The package is made here, as a second one with binaries would confuse `cargo install --git`.
package=target/fuzz
mkdir -p $package
cat >$package/Cargo.toml <<END
[package]
name = "bpaxos-fuzz"
edition = "2024"
metadata.cargo-fuzz = true

[workspace]

[dependencies]
bpaxos = { path = "../..", default-features = false, features = ["lua"] }
libfuzzer-sys = "0.4"

[[bin]]
name = "$target"
path = "$target.rs"
END
echo "#![no_main] libfuzzer_sys::fuzz_target!(|bytes: &[u8]| bpaxos::fuzzing::$target(bytes));" >"$package/$target.rs"
exec cargo fuzz run --fuzz-dir $package --sanitizer none --debug-assertions "$target" "$corpus" -- \
  -max_total_time="${2:-600}" -timeout=10 -print_final_stats=1
