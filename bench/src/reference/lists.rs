//! Objects in a few linked lists, found by id.

use rustc_hash::FxHashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(u32);

#[derive(Clone, Copy)]
pub enum End {
    Head,
    Tail,
}

#[derive(Clone, Copy, Default)]
pub struct Object<T> {
    pub id: u64,
    pub size: u32,
    pub note: T,
}

#[derive(Clone, Copy, Default)]
struct Node<T> {
    object: Object<T>,
    list: u8,
    headward: u32,
    tailward: u32,
}

/// Each list is a ring through the node of the same number, which holds no object.
pub struct Lists<T> {
    nodes: Vec<Node<T>>,
    unused: Vec<Place>,
    places: FxHashMap<u64, Place>,
    list_bytes: Vec<u64>,
}

impl<T: Copy + Default> Lists<T> {
    pub fn new(lists: u8) -> Self {
        let ring = |list| Node { headward: list, tailward: list, ..Node::default() };
        let nodes = (0..u32::from(lists)).map(ring).collect();
        Self { nodes, unused: Vec::new(), places: FxHashMap::default(), list_bytes: vec![0; lists.into()] }
    }

    pub fn find(&self, id: u64) -> Option<Place> {
        self.places.get(&id).copied()
    }

    pub fn bytes(&self) -> u64 {
        self.list_bytes.iter().sum()
    }

    pub fn list_bytes(&self, list: u8) -> u64 {
        self.list_bytes[usize::from(list)]
    }

    pub fn list_of(&self, place: Place) -> u8 {
        self.nodes[place.0 as usize].list
    }

    pub fn note(&mut self, place: Place) -> &mut T {
        &mut self.nodes[place.0 as usize].object.note
    }

    pub fn tail(&self, list: u8) -> Option<Place> {
        let tail = self.nodes[usize::from(list)].headward;
        (tail != u32::from(list)).then_some(Place(tail))
    }

    pub fn insert(&mut self, object: Object<T>, list: u8, end: End) {
        let place = self.unused.pop().unwrap_or_else(|| {
            self.nodes.push(Node::default());
            Place(u32::try_from(self.nodes.len() - 1).expect("fewer than 2^32 objects"))
        });
        self.nodes[place.0 as usize].object = object;
        self.places.insert(object.id, place);
        self.link(place, list, end);
    }

    pub fn move_to_head(&mut self, place: Place, list: u8) {
        self.unlink(place);
        self.link(place, list, End::Head);
    }

    pub fn take(&mut self, place: Place) -> Object<T> {
        self.unlink(place);
        self.unused.push(place);
        let object = self.nodes[place.0 as usize].object;
        self.places.remove(&object.id);
        object
    }

    pub fn remove(&mut self, id: u64) -> Option<Object<T>> {
        self.find(id).map(|place| self.take(place))
    }

    fn link(&mut self, Place(place): Place, list: u8, end: End) {
        let ring = self.nodes[usize::from(list)];
        let (headward, tailward) = match end {
            End::Head => (list.into(), ring.tailward),
            End::Tail => (ring.headward, list.into()),
        };
        self.nodes[headward as usize].tailward = place;
        self.nodes[tailward as usize].headward = place;
        let node = &mut self.nodes[place as usize];
        (node.list, node.headward, node.tailward) = (list, headward, tailward);
        self.list_bytes[usize::from(list)] += u64::from(node.object.size);
    }

    fn unlink(&mut self, place: Place) {
        let node = self.nodes[place.0 as usize];
        self.nodes[node.headward as usize].tailward = node.tailward;
        self.nodes[node.tailward as usize].headward = node.headward;
        self.list_bytes[usize::from(node.list)] -= u64::from(node.object.size);
    }
}
