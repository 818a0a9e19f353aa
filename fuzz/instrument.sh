#!/usr/bin/env bash
# Stands in for rustc on the workspace's own crates, and adds the coverage counters that guide
# libFuzzer. Stable Rust has these; only the sanitizers need nightly.
exec "$@" --cfg fuzzing -C passes=sancov-module \
  -C llvm-args=-sanitizer-coverage-level=3 \
  -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
  -C llvm-args=-sanitizer-coverage-pc-table
