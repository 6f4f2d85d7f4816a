#!/bin/sh
# Usage: fuzz/run.sh [SECONDS [TARGET…]]. Needs `cargo install cargo-fuzz`, and works on stable Rust.
set -eu
cd "$(dirname "$0")/.."
seconds=${1:-120}
[ $# -eq 0 ] || shift
[ $# -gt 0 ] && targets=$* || targets=$(cargo fuzz list)
for target in $targets; do
  # No sanitizer: that needs nightly, and the code under test has no `unsafe`.
  cargo fuzz run --sanitizer none --codegen-units 16 "$target" -- \
    -dict=fuzz/words.dict -max_total_time="$seconds" -len_control=0 -max_len=1024 -timeout=20 -print_final_stats=1
done
