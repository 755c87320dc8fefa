//! The order of a queue: sections from tail to head, each a list of device and virtual blocks.

use std::iter::successors;

use super::{BlockId, Lane, Mark, Place, SectionSummary};

const MARKS: u32 = 1 << Mark::BITS;
pub const NODE_BYTES: usize = size_of::<Node>();

/// A virtual block below `MARKS`, and a device block from there on. Zero is no block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeId(u32);

const NO_NODE: NodeId = NodeId(0);

impl From<BlockId> for NodeId {
    fn from(block: BlockId) -> Self {
        Self(block.0 + MARKS)
    }
}

impl From<Place> for NodeId {
    fn from(place: Place) -> Self {
        if place.mark == Mark::NONE { place.block.into() } else { Self(place.mark.0.into()) }
    }
}

impl NodeId {
    fn some(self) -> Option<Self> {
        (self != NO_NODE).then_some(self)
    }

    fn block(self) -> Option<BlockId> {
        self.0.checked_sub(MARKS).map(BlockId)
    }
}

#[derive(Clone, Copy, Default)]
struct Node {
    older: NodeId,
    newer: NodeId,
    /// Of the objects that rank here, wherever they are stored.
    bytes: u64,
    lane: u8,
    /// In its section's list. Active blocks are not yet, and detached ones no longer.
    linked: bool,
    /// So near the tail that a rewrite is not worth it.
    cold: bool,
}

#[derive(Clone, Copy, Default)]
struct Section {
    tail: NodeId,
    head: NodeId,
    /// Of the list and the active blocks.
    bytes: u64,
    active_virtual: NodeId,
    /// Bytes that came in since the active virtual block was started.
    received: u64,
    /// Its place in `order`. An unused lane keeps its open block, and ranks lowest until it is used again.
    rank: u8,
}

pub struct Sections {
    nodes: Vec<Node>,
    by_lane: Vec<Section>,
    order: Vec<Lane>,
    free_marks: Vec<NodeId>,
    bytes: u64,
}

impl Sections {
    /// One section, with room for `lanes`.
    pub fn new(lanes: usize) -> Self {
        Self {
            nodes: vec![Node::default(); MARKS as usize],
            by_lane: vec![Section::default(); lanes.max(1)],
            order: vec![Lane(0)],
            free_marks: (1..MARKS).rev().map(NodeId).collect(),
            bytes: 0,
        }
    }

    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }

    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0 as usize]
    }

    fn section(&self, lane: Lane) -> &Section {
        &self.by_lane[usize::from(lane.0)]
    }

    fn section_mut(&mut self, lane: Lane) -> &mut Section {
        &mut self.by_lane[usize::from(lane.0)]
    }

    pub fn lanes(&self) -> usize {
        self.by_lane.len()
    }

    pub fn count(&self) -> usize {
        self.order.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn lane_at(&self, rank: usize) -> Lane {
        self.order[rank]
    }

    pub fn head_lane(&self) -> Lane {
        self.lane_at(self.count() - 1)
    }

    pub fn bytes_at(&self, rank: usize) -> u64 {
        self.section(self.lane_at(rank)).bytes
    }

    pub fn lane_of(&self, id: NodeId) -> Lane {
        let lane = Lane(self.node(id).lane);
        self.lane_at(self.section(lane).rank.into())
    }

    pub fn rank_of(&self, id: NodeId) -> usize {
        self.section(Lane(self.node(id).lane)).rank.into()
    }

    pub fn node_bytes(&self, id: NodeId) -> u64 {
        self.node(id).bytes
    }

    pub fn is_cold(&self, id: NodeId) -> bool {
        self.node(id).cold
    }

    pub fn marks_in_use(&self) -> usize {
        MARKS as usize - 1 - self.free_marks.len()
    }

    pub fn open(&mut self, id: NodeId, lane: Lane) {
        if self.nodes.len() <= id.0 as usize {
            self.nodes.reserve_exact((id.0 as usize + 1 - self.nodes.len()).max(self.nodes.len() / 8));
            self.nodes.resize(self.nodes.capacity(), Node::default());
        }
        *self.node_mut(id) = Node { lane: lane.0, ..Node::default() };
    }

    pub fn add(&mut self, id: NodeId, bytes: u32) {
        let bytes = u64::from(bytes);
        self.node_mut(id).bytes += bytes;
        self.bytes += bytes;
        let section = self.section_mut(Lane(self.node(id).lane));
        section.bytes += bytes;
        section.received += bytes;
    }

    pub fn subtract(&mut self, id: NodeId, bytes: u32) {
        let bytes = u64::from(bytes);
        self.node_mut(id).bytes -= bytes;
        self.bytes -= bytes;
        let node = *self.node(id);
        self.section_mut(Lane(node.lane)).bytes -= bytes;
        if node.bytes == 0 && node.linked && id.block().is_none() {
            self.unlink(id);
            self.free_marks.push(id);
        }
    }

    /// The lane's active virtual block, unless every mark is taken.
    pub fn active_virtual(&mut self, lane: Lane) -> Option<(NodeId, Mark)> {
        if self.section(lane).active_virtual == NO_NODE {
            let id = self.free_marks.pop()?;
            self.open(id, lane);
            let section = self.section_mut(lane);
            (section.active_virtual, section.received) = (id, 0);
        }
        let id = self.section(lane).active_virtual;
        Some((id, Mark(id.0 as u16)))
    }

    /// Seals the lane's active virtual block once the section has received `bytes` since it began.
    pub fn seal_virtual_after(&mut self, lane: Lane, bytes: u64) -> bool {
        let section = self.section_mut(lane);
        if section.active_virtual == NO_NODE || section.received < bytes {
            return false;
        }
        let id = std::mem::take(&mut section.active_virtual);
        if self.node(id).bytes == 0 {
            self.free_marks.push(id)
        } else {
            self.seal(id)
        }
        true
    }

    pub fn seal(&mut self, id: NodeId) {
        self.link(id, self.lane_of(id), End::Head);
    }

    fn link(&mut self, id: NodeId, lane: Lane, end: End) {
        let Node { bytes, lane: from, .. } = *self.node(id);
        self.section_mut(Lane(from)).bytes -= bytes;
        self.section_mut(lane).bytes += bytes;
        let Section { tail, head, .. } = *self.section(lane);
        let (older, newer) = if end == End::Head { (head, NO_NODE) } else { (NO_NODE, tail) };
        *self.node_mut(id) = Node { older, newer, lane: lane.0, linked: true, ..*self.node(id) };
        self.join(lane, older, id);
        self.join(lane, id, newer);
    }

    pub fn unlink(&mut self, id: NodeId) {
        let node = *self.node(id);
        if node.linked {
            self.node_mut(id).linked = false;
            self.join(Lane(node.lane), node.older, node.newer);
        }
    }

    fn join(&mut self, lane: Lane, older: NodeId, newer: NodeId) {
        match older.some() {
            Some(older) => self.node_mut(older).newer = newer,
            None => self.section_mut(lane).tail = newer,
        }
        match newer.some() {
            Some(newer) => self.node_mut(newer).older = older,
            None => self.section_mut(lane).head = older,
        }
    }

    /// Moves blocks from the tail of a section to the head of the one below, until about `bytes` are left.
    pub fn slide_down(&mut self, rank: usize, bytes: u64) {
        let (upper, lower) = (self.lane_at(rank), self.lane_at(rank - 1));
        while let Some(id) = self.section(upper).tail.some() {
            if self.section(upper).bytes - self.node(id).bytes / 2 <= bytes {
                break;
            }
            self.unlink(id);
            self.link(id, lower, End::Head);
        }
    }

    /// Cuts a section in two, if a lane is free. The upper half keeps the active blocks.
    pub fn split(&mut self, rank: usize) -> bool {
        let Some(lane) = (0..self.lanes() as u8).map(Lane).find(|lane| !self.order.contains(lane)) else {
            return false;
        };
        self.order.insert(rank, lane);
        self.renumber();
        self.slide_down(rank + 1, self.bytes_at(rank + 1) / 2);
        true
    }

    /// Joins a section to the one above it, and frees its lane.
    pub fn merge(&mut self, rank: usize) {
        self.seal_virtual_after(self.lane_at(rank), 0);
        while let Some(id) = self.section(self.lane_at(rank)).head.some() {
            self.unlink(id);
            self.link(id, self.lane_at(rank + 1), End::Tail);
        }
        self.order.remove(rank);
        self.renumber();
    }

    fn renumber(&mut self) {
        self.by_lane.iter_mut().for_each(|section| section.rank = 0);
        for rank in 0..self.count() {
            self.section_mut(self.lane_at(rank)).rank = rank as u8;
        }
    }

    fn nodes_of(&self, lane: Lane) -> impl Iterator<Item = NodeId> {
        successors(self.section(lane).tail.some(), |&id| self.node(id).newer.some())
    }

    pub fn has_blocks_at(&self, rank: usize) -> bool {
        self.nodes_of(self.lane_at(rank)).any(|id| id.block().is_some())
    }

    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.order.iter().flat_map(|&lane| self.nodes_of(lane)).filter_map(NodeId::block)
    }

    pub fn blocks_behind(&self, id: NodeId) -> impl Iterator<Item = BlockId> {
        let lower_heads = self.order[..self.rank_of(id)].iter().rev().map(|&lane| self.section(lane).head);
        std::iter::once(self.node(id).older)
            .chain(lower_heads)
            .flat_map(|first| successors(first.some(), |&id| self.node(id).older.some()))
            .filter_map(NodeId::block)
    }

    /// Marks as cold the virtual blocks that lie within `bytes` of the tail.
    pub fn chill(&mut self, mut bytes: u64) {
        for rank in 0..self.count() {
            let mut next = self.section(self.lane_at(rank)).tail.some();
            while let Some(id) = next {
                let node = self.node_mut(id);
                let Some(left) = bytes.checked_sub(node.bytes.max(1)) else { return };
                (bytes, node.cold, next) = (left, true, node.newer.some());
            }
        }
    }

    pub fn summary(&self) -> Vec<SectionSummary> {
        let summarise = |&lane: &Lane| {
            let device = self.nodes_of(lane).filter_map(NodeId::block).count() as u64;
            (self.section(lane).bytes, device, self.nodes_of(lane).count() as u64 - device)
        };
        self.order.iter().map(summarise).collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Tail,
    Head,
}
