//! From edges to the order, as far as the edges are known.
//!
//! The final graph lies between the *certain* edges and the *possible* ones. Components are taken
//! in the graph of possible edges, so each is a union of final components. A member is *held* if a
//! path of certain edges reaches it from an unplaced member of another component: its final
//! component then has a predecessor left, whatever happens. The unheld member with the smallest
//! key is next, with its component, provided that no doubtful edge ends in that component.
//! Otherwise placement waits for more commits.
//!
//! A sealed slice has no doubtful edges, and this is then exactly the rule's ordering. Edges and
//! components are worked out on demand, backwards from the smallest unplaced key.

use crate::VertexId;
use crate::outlook::{Edge, Outlook};
use crate::slice::{Prefix, Slice};

const UNSET: u32 = u32::MAX;

/// The beginning of a slice's final order.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    order: Vec<u32>,
    /// For each placed member, the smallest member of its final component.
    component: Vec<u32>,
    first_unplaced: usize,
}

impl Placement {
    pub fn new(members: usize) -> Self {
        Self {
            order: Vec::with_capacity(members),
            component: vec![UNSET; members],
            first_unplaced: 0,
        }
    }

    pub fn vertices<'a>(&'a self, slice: &'a Slice) -> impl Iterator<Item = VertexId> + 'a {
        self.order
            .iter()
            .map(|&member| slice.members[member as usize])
    }

    pub fn component(&self, member: usize) -> Option<usize> {
        self.is_placed(member)
            .then_some(self.component[member] as usize)
    }

    fn is_placed(&self, member: usize) -> bool {
        self.component[member] != UNSET
    }

    /// Places every further member whose place no later commit can change.
    pub fn extend(&mut self, slice: &Slice, prefix: Prefix<'_>) {
        if self.order.len() == slice.members.len() {
            return;
        }
        let mut search = Search {
            slice,
            outlook: (!slice.is_sealed()).then(|| Outlook::new(slice, prefix)),
            nodes: Vec::new(),
            components: Vec::new(),
            visits: 0,
            base: self.first_unplaced,
            placement: self,
        };
        while search.place_next() {}
    }

    /// The evidence edges that are known to join two components.
    pub fn enforced(&self, slice: &Slice) -> u64 {
        let crossing = |(leaders, component): (&Vec<u32>, &u32)| {
            leaders
                .iter()
                .filter(|&&leader| self.component[leader as usize] != *component)
                .count() as u64
        };
        slice.led_by.iter().zip(&self.component).map(crossing).sum()
    }

    fn place(&mut self, component: &[u32]) {
        for &member in component {
            self.component[member as usize] = component[0];
            self.order.push(member);
        }
        while self
            .component
            .get(self.first_unplaced)
            .is_some_and(|&placed| placed != UNSET)
        {
            self.first_unplaced += 1;
        }
    }
}

#[derive(Clone, Default)]
struct Node {
    /// The members with an edge to this one that were unplaced when it was listed.
    predecessors: Option<Vec<(u32, Edge)>>,
    /// Tarjan's visiting number, from 1, and the lowest such number within reach.
    visit: u32,
    low: u32,
    component: Option<u32>,
    /// A member that holds this one for as long as it is unplaced.
    holder: Option<u32>,
}

struct Search<'a> {
    slice: &'a Slice,
    outlook: Option<Outlook<'a>>,
    placement: &'a mut Placement,
    /// The members from `base` on, as far as they have been looked at.
    nodes: Vec<Node>,
    base: usize,
    components: Vec<Vec<u32>>,
    visits: u32,
}

impl Search<'_> {
    fn place_next(&mut self) -> bool {
        for member in self.placement.first_unplaced..self.slice.members.len() {
            if self.placement.is_placed(member) || self.still_held(member) {
                continue;
            }
            self.list_predecessors(member);
            let mut edges = self
                .unplaced_predecessors(member)
                .map(|(_, edge)| edge)
                .peekable();
            let is_source = edges.peek().is_none();
            let is_holdable = edges.any(|edge| edge == Edge::Certain);
            drop(edges);
            if is_source {
                self.placement.place(&[member as u32]);
                return true;
            }
            if !is_holdable {
                return false;
            }
            let component = self.find_component(member);
            if self.find_holder(member) {
                continue;
            }
            let members = &self.components[component];
            let is_settled = members.iter().all(|&inside| {
                self.unplaced_predecessors(inside as usize)
                    .all(|(_, edge)| edge == Edge::Certain)
            });
            if is_settled {
                self.placement.place(members);
            }
            return is_settled;
        }
        false
    }

    fn node(&mut self, member: usize) -> &mut Node {
        let index = member - self.base;
        if index >= self.nodes.len() {
            self.nodes.resize_with(index + 1, Node::default);
        }
        &mut self.nodes[index]
    }

    fn still_held(&mut self, member: usize) -> bool {
        self.node(member)
            .holder
            .is_some_and(|holder| !self.placement.is_placed(holder as usize))
    }

    fn predecessors(&self, member: usize) -> &[(u32, Edge)] {
        self.nodes[member - self.base]
            .predecessors
            .as_deref()
            .unwrap_or_default()
    }

    fn unplaced_predecessors(&self, member: usize) -> impl Iterator<Item = (usize, Edge)> + '_ {
        let all = self
            .predecessors(member)
            .iter()
            .map(|&(from, edge)| (from as usize, edge));
        all.filter(|&(from, _)| !self.placement.is_placed(from))
    }

    fn list_predecessors(&mut self, member: usize) {
        if self.node(member).predecessors.is_some() {
            return;
        }
        let (slice, placement) = (self.slice, &*self.placement);
        let unplaced = |other: &usize| !placement.is_placed(*other);
        let lower = (placement.first_unplaced..member).filter(unplaced);
        let is_ancestor = |other: &usize| slice.ancestry.is_ancestor(*other, member);
        let leaders = slice.led_by[member]
            .iter()
            .map(|&leader| leader as usize)
            .filter(unplaced);
        let mut found: Vec<_> = lower
            .clone()
            .filter(is_ancestor)
            .chain(leaders)
            .map(|from| (from as u32, Edge::Certain))
            .collect();
        if let Some(outlook) = &mut self.outlook {
            let higher = slice.ancestry.incomparable_above(member).filter(unplaced);
            for rival in lower.filter(|other| !is_ancestor(other)).chain(higher) {
                if !(slice.stopped.contains(member) && slice.stopped.contains(rival)) {
                    found.extend(outlook.edge(rival, member).map(|edge| (rival as u32, edge)));
                }
            }
        }
        self.node(member).predecessors = Some(found);
    }

    /// Tarjan's algorithm against the direction of the edges, without recursion.
    fn find_component(&mut self, root: usize) -> usize {
        let mut path = vec![(root, 0)];
        let mut unassigned = Vec::new();
        while self.node(root).component.is_none()
            && let Some((member, next_edge)) = path.pop()
        {
            if next_edge == 0 {
                self.visits += 1;
                let visit = self.visits;
                self.list_predecessors(member);
                let node = self.node(member);
                (node.visit, node.low) = (visit, visit);
                unassigned.push(member as u32);
            }
            if let Some((from, resume_at)) = self.next_unvisited(member, next_edge) {
                path.extend([(member, resume_at), (from, 0)]);
                continue;
            }
            let Node { visit, low, .. } = *self.node(member);
            if visit == low {
                let first = unassigned
                    .iter()
                    .rposition(|&other| other as usize == member)
                    .unwrap_or(0);
                self.add_component(unassigned.split_off(first));
            } else if let Some(&(successor, _)) = path.last() {
                let node = self.node(successor);
                node.low = node.low.min(low);
            }
        }
        self.node(root).component.unwrap_or(0) as usize
    }

    /// Follows `member`'s edges from number `first` on, up to one from an unvisited member.
    fn next_unvisited(&mut self, member: usize, first: usize) -> Option<(usize, usize)> {
        for index in first..self.predecessors(member).len() {
            let from = self.predecessors(member)[index].0 as usize;
            if self.placement.is_placed(from) {
                continue;
            }
            match *self.node(from) {
                Node { visit: 0, .. } => return Some((from, index + 1)),
                Node {
                    visit,
                    component: None,
                    ..
                } => {
                    let node = self.node(member);
                    node.low = node.low.min(visit);
                }
                _ => {}
            }
        }
        None
    }

    fn add_component(&mut self, mut members: Vec<u32>) {
        members.sort_unstable();
        let component = Some(self.components.len() as u32);
        members
            .iter()
            .for_each(|&member| self.node(member as usize).component = component);
        self.components.push(members);
    }

    /// Walks certain edges backwards from `member`, looking for a way out of its component.
    fn find_holder(&mut self, member: usize) -> bool {
        let component = self.node(member).component;
        let mut reached = std::collections::BTreeSet::from([member]);
        let mut stack = vec![member];
        while let Some(inside) = stack.pop() {
            // The largest key is likely to be placed last, which spares searching again.
            let mut holder = None;
            for (from, _) in self
                .unplaced_predecessors(inside)
                .filter(|&(_, edge)| edge == Edge::Certain)
            {
                let node = &self.nodes[from - self.base];
                if node.component != component {
                    holder = holder.max(Some(from as u32));
                } else if let Some(known) = node
                    .holder
                    .filter(|&known| !self.placement.is_placed(known as usize))
                {
                    holder = holder.max(Some(known));
                } else if reached.insert(from) {
                    stack.push(from);
                }
            }
            if holder.is_some() {
                self.node(member).holder = holder;
                return true;
            }
        }
        false
    }
}
