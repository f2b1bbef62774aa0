//! Hashes that wait for their groups, where few groups take rows at a time, as in a table that is ordered by time.
//!
//! A sketch that is given many hashes at once need not build the exact set that it would outgrow.

/// More than a sketch of the default precision keeps exactly.
const LANE_HASHES: usize = 2048;
const MOST_LANES: usize = 32;

#[derive(Default)]
pub struct Lanes {
    /// A power of two of them. A group's lane follows from its number.
    lanes: Vec<(usize, Vec<u64>)>,
}

impl Lanes {
    /// As many as take a sixteenth of so many bytes.
    pub fn within(limit: usize) -> Self {
        let lanes = (limit / 16 / (8 * LANE_HASHES)).min(MOST_LANES);
        Self { lanes: vec![(0, Vec::new()); lanes.checked_ilog2().map_or(0, |log| 1 << log)] }
    }

    /// Whether groups whose numbers lie this far apart each have a lane.
    pub fn span(&self, distance: usize) -> bool {
        distance < self.lanes.len()
    }

    /// `add` takes the hashes that have to make room.
    #[inline(always)]
    pub fn push(&mut self, group: usize, hash: u64, add: &mut impl FnMut(usize, &[u64])) {
        let lane = group & (self.lanes.len() - 1);
        let lane = &mut self.lanes[lane];
        if lane.0 != group || lane.1.len() == LANE_HASHES {
            empty(lane, add);
            lane.0 = group;
        }
        lane.1.push(hash);
    }

    /// Passes on the hashes that wait for this group.
    pub fn drain(&mut self, group: usize, add: &mut impl FnMut(usize, &[u64])) {
        let lane = group & self.lanes.len().wrapping_sub(1);
        if let Some(lane) = self.lanes.get_mut(lane).filter(|lane| lane.0 == group) {
            empty(lane, add);
        }
    }

    /// Their memory, and as much again for what their hashes will add to the states.
    pub fn bytes(&self) -> usize {
        self.lanes.iter().map(|(_, hashes)| 16 * hashes.capacity()).sum()
    }
}

#[inline(never)]
fn empty((group, hashes): &mut (usize, Vec<u64>), add: &mut impl FnMut(usize, &[u64])) {
    if !hashes.is_empty() {
        add(*group, hashes);
        hashes.clear();
    }
}
