#!/usr/bin/env bash
# Shows that the fault simulation catches real mistakes. It plants bugs in a copy of the committed source, each behind
# a switch of its own, and expects a failing seed for each. That takes a build, so CI does not run it.
set -euo pipefail
cd "$(dirname "$0")/.."

copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target/planted}"
git archive HEAD | tar -x -m -C "$copy"
cd "$copy"
cat >>appliance/lib.rs <<'EOF'
fn is_planted(number: &str) -> bool {
    static CHOSEN: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::env::var("PLANTED_BUG").unwrap_or_default());
    *CHOSEN == number
}
EOF
bugs=()

# plant DESCRIPTION FILE RIGHT WRONG: in WRONG, BUG is true while this one is switched on.
plant() {
    local file="appliance/$2" source wrong=${4//BUG/crate::is_planted(\"${#bugs[@]}\")}
    source=$(<"$file")
    if [[ $source != *"$3"* ]]; then
        echo "$file no longer has: $3" >&2
        exit 1
    fi
    printf '%s\n' "${source/"$3"/"$wrong"}" >"$file"
    bugs+=("$1")
}

simulate() {
    PLANTED_BUG=$1 SIMULATION_SEEDS=$2 cargo test --quiet --workspace --lib no_crash_or_fault 2>&1
}

plant "an evicted block's objects leave the index before the journal has dropped the block" \
    cache/flash/reclaim.rs 'journal.is_durable(at)' 'BUG || journal.is_durable(at)'
plant "a write is acknowledged without waiting for an earlier tombstone" \
    cache/flash/fences.rs 'self.held_order.push_back(' \
    'if BUG { self.held.retain(|it, _| *it == tag) } self.held_order.push_back('
plant "a read shows a change that is not yet durable" \
    cache/flash/fences.rs 'held.is_awaited = true' 'held.is_awaited = !BUG'
plant "a checkpoint forgets which records are dead" \
    cache/flash/block.rs 'Cow::Borrowed(&self.dead)' 'if BUG { Cow::default() } else { Cow::Borrowed(&self.dead) }'
plant "journal writes stay in the device's volatile cache" \
    cache/flash/transfer.rs '{ buffer, start: 0, durable: true }' '{ buffer, start: 0, durable: !BUG }'
plant "a change goes to the redo log before its mark is durable" \
    cache/flash/intent.rs 'self.usable & region != 0 &&' '(if BUG { self.marked } else { self.usable }) & region != 0 &&'
plant "the redo log drops entries that the journal does not have yet" \
    cache/flash/intent.rs 'self.log.trim(position)' 'self.log.trim(if BUG { self.log.head() } else { position })'
plant "a checkpoint forgets the marks" \
    cache/flash/intent.rs '(self.marked != 0).then' '(self.marked != 0 && !BUG).then'
plant "a damaged redo log is trusted" \
    cache/redo.rs '(position == head).then_some' '(position == head || BUG).then_some'
plant "a change leaves alive the copy that a record was moved from" \
    cache/flash/leaving.rs 'self.moved.insert(tag, from);' 'if !BUG { self.moved.insert(tag, from); }'
plant "a block is freed before the records moved out of it are on flash" \
    cache/flash/leaving.rs '!it.is_synced_to(to.records)' '!BUG && !it.is_synced_to(to.records)'
plant "a start ignores a stall note" \
    store/startup.rs 'shard.set_found_note(note)' 'if !BUG { shard.set_found_note(note) }'
plant "a redo log that lacks a change of a stall is trusted" \
    cache/flash/intent.rs 'self.log.spoil();' 'if !BUG { self.log.spoil() }'
plant "a stall note is removed before the journal has caught up" \
    cache/flash/durability.rs 'self.journal.is_durable(self.fences.excused())' \
    '(BUG || self.journal.is_durable(self.fences.excused()))'
plant "a hash range that moves back finds its old records" \
    store/set.rs 'self.owners[range].epoch = epoch;' 'self.owners[range].epoch = if BUG { 0 } else { epoch };'
plant "a copy to a new layout takes dead records along" \
    cache/relayout/mod.rs '!dead.contains(listed.offset)' '(BUG || !dead.contains(listed.offset))'
plant "new shards issue the CAS values of the old ones" \
    cache/shard/cas.rs 'limit.max(self.shard.first_count())' 'limit.max(if BUG { 0 } else { self.shard.first_count() })'
plant "a start forgets that the clock was set back" \
    cache/flash/recover.rs 'saturating_add(logged.clock_lead_seconds)' \
    'saturating_add(if BUG { 0 } else { logged.clock_lead_seconds })'
plant "a checkpoint forgets the pending purges" \
    cache/journal/record.rs 'if purges.latest() != PurgeId::NONE' 'if !BUG && purges.latest() != PurgeId::NONE'
plant "add and delete take the index's word for a key that a purge names" \
    cache/shard/resolve.rs 'naming(task.key).is_none()' 'naming(if BUG { &[] } else { task.key }).is_none()'
plant "a change is acknowledged before the purge that hid its object is durable" \
    cache/flash/durability.rs 'Cow::Borrowed(keys)));' \
    'Cow::Borrowed(keys))).min(if BUG { Sequence::default() } else { Sequence::MAX });'
plant "a scan forgets an object that moved while it was read" \
    cache/shard/scan/walk.rs 'return self.again.push(visit);' 'return if !BUG { self.again.push(visit) };'
plant "new metadata in memory leaves the flash copy alive" \
    cache/objects/in_place.rs 'meta, now);' 'meta, now); if BUG { return true; }'
plant "a prepend in place writes over the start of the old value" \
    cache/objects/tier.rs 'if old_at != old.start' 'if !BUG && old_at != old.start'

# With no bug switched on it has to pass, or a failure would show nothing.
output=$(simulate none 0..100) || { echo "$output" >&2; exit 1; }
missed=0
for number in "${!bugs[@]}"; do
    output=$(simulate "$number" 0..5000) || true
    if seed=$(grep -o 'seed [0-9]* failed' <<<"$output"); then
        echo "caught, $seed: ${bugs[number]}"
        grep -A1 -m1 'panicked at' <<<"$output" | tail -1 | cut -c1-110 | sed 's/^/    /'
    else
        echo "MISSED: ${bugs[number]}"
        missed=1
    fi
done
exit $missed
