//! The sampled keys in order of last use, in fixed memory.
//!
//! A use appends the key to an array and leaves a hole where it was. A Fenwick tree over runs of the array sums
//! each flow's bytes, so the bytes used since any key take a logarithmic number of steps to find.

use super::flows::ALL_FLOWS_MAX;

const RUN_ENTRIES: usize = 32;
const HOLE: u8 = u8::MAX;
const VACANT: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Entry {
    pub hash: u64,
    /// Zero until a hit or a write tells the size.
    pub bytes: u32,
    pub reads: u16,
    pub flow: u8,
    pub key_bytes: u8,
}

pub struct Stack {
    entries: Vec<Entry>,
    entries_max: usize,
    /// Open addressing, from a hash to its latest entry, which may have become a hole.
    places: Vec<u32>,
    flows: usize,
    /// `flows` sums for each node. Runs are numbered from the array's far end, so prefix sums are of newer keys.
    tree: Vec<u64>,
}

impl Stack {
    pub fn new(entries_max: usize, flows: usize) -> Self {
        let (places, sums) = Self::lengths(entries_max, flows);
        let entries = Vec::with_capacity(entries_max);
        Self { entries, entries_max, places: vec![VACANT; places], flows, tree: vec![0; sums] }
    }

    fn lengths(entries_max: usize, flows: usize) -> (usize, usize) {
        (entries_max * 3 / 2, (entries_max.div_ceil(RUN_ENTRIES) + 1) * flows)
    }

    pub fn memory_bytes(entries_max: usize, flows: usize) -> usize {
        let (places, sums) = Self::lengths(entries_max, flows);
        entries_max * size_of::<Entry>() + places * size_of::<u32>() + sums * size_of::<u64>()
    }

    /// If so, `retain` must make room before the next `push`.
    pub fn is_full(&self) -> bool {
        self.entries.len() == self.entries_max
    }

    /// From the least recent.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.flow != HOLE)
    }

    pub fn change_reads(&mut self, mut change: impl FnMut(&Entry) -> u16) {
        let entries = self.entries.iter_mut().filter(|entry| entry.flow != HOLE);
        entries.for_each(|entry| entry.reads = change(entry));
    }

    pub fn find(&self, hash: u64) -> Option<usize> {
        let place = self.places[self.bucket(hash)] as usize;
        self.entries.get(place).is_some_and(|entry| entry.flow != HOLE).then_some(place)
    }

    /// Each flow's bytes that were used after the entry at this place.
    pub fn bytes_since(&self, place: usize) -> [u64; ALL_FLOWS_MAX] {
        let mut bytes = [0; ALL_FLOWS_MAX];
        let run_end = (place + 1).next_multiple_of(RUN_ENTRIES).min(self.entries.len());
        for entry in &self.entries[place + 1..run_end] {
            // A hole has no bytes, so it may count under any flow, which saves a branch.
            bytes[usize::from(entry.flow) % ALL_FLOWS_MAX] += u64::from(entry.bytes);
        }
        let mut node = self.node(place) - 1;
        while node > 0 {
            let sums = &self.tree[node * self.flows..][..self.flows];
            bytes.iter_mut().zip(sums).for_each(|(bytes, sum)| *bytes += sum);
            node &= node - 1;
        }
        bytes
    }

    pub fn take(&mut self, place: usize) -> Entry {
        let entry = self.entries[place];
        self.entries[place] = Entry { flow: HOLE, bytes: 0, ..entry };
        self.add(place, entry.flow, -i64::from(entry.bytes));
        entry
    }

    /// The key must not be in the stack.
    pub fn push(&mut self, entry: Entry) {
        self.entries.push(entry);
        self.index(self.entries.len() - 1);
    }

    /// Asks about each entry, from the most recent, and closes the holes.
    pub fn retain(&mut self, mut keep: impl FnMut(&Entry) -> bool) {
        for entry in self.entries.iter_mut().rev().filter(|entry| entry.flow != HOLE) {
            if !keep(entry) {
                entry.flow = HOLE;
            }
        }
        self.entries.retain(|entry| entry.flow != HOLE);
        self.places.fill(VACANT);
        self.tree.fill(0);
        (0..self.entries.len()).for_each(|place| self.index(place));
    }

    fn index(&mut self, place: usize) {
        let entry = self.entries[place];
        let bucket = self.bucket(entry.hash);
        self.places[bucket] = place as u32;
        self.add(place, entry.flow, entry.bytes.into());
    }

    /// The bucket that has this hash, or else a vacant one. There are more buckets than entries.
    fn bucket(&self, hash: u64) -> usize {
        let mut bucket = (((hash >> 32) * self.places.len() as u64) >> 32) as usize;
        while self.entries.get(self.places[bucket] as usize).is_some_and(|entry| entry.hash != hash) {
            bucket = if bucket + 1 == self.places.len() { 0 } else { bucket + 1 };
        }
        bucket
    }

    fn node(&self, place: usize) -> usize {
        self.entries_max.div_ceil(RUN_ENTRIES) - place / RUN_ENTRIES
    }

    fn add(&mut self, place: usize, flow: u8, bytes: i64) {
        let mut node = self.node(place);
        while let Some(sum) = self.tree.get_mut(node * self.flows + usize::from(flow)) {
            *sum = sum.wrapping_add_signed(bytes);
            node += node & node.wrapping_neg();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_agree_with_a_plain_list_through_many_compactions() {
        let (mut stack, mut list) = (Stack::new(300, 3), Vec::<Entry>::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let key = random.u64(..200);
            let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let known = list.iter().position(|entry| entry.hash == hash);
            assert_eq!(stack.find(hash).is_some(), known.is_some());
            if let Some((place, position)) = stack.find(hash).zip(known) {
                let mut expected = [0; ALL_FLOWS_MAX];
                for entry in &list[position + 1..] {
                    expected[usize::from(entry.flow)] += u64::from(entry.bytes);
                }
                assert_eq!(stack.bytes_since(place), expected);
                assert_eq!(stack.take(place).bytes, list.remove(position).bytes);
            }
            if stack.is_full() {
                stack.retain(|entry| entry.bytes % 7 != 0);
                list.retain(|entry| entry.bytes % 7 != 0);
            }
            let entry = Entry { hash, bytes: random.u32(..), reads: 0, flow: (key % 3) as u8, key_bytes: 1 };
            stack.push(entry);
            list.push(entry);
        }
    }
}
