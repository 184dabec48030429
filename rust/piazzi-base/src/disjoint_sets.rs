//! The union-find structure.

/// Disjoint sets of `0..len`. Each is named by its smallest member.
pub struct DisjointSets {
    parents: Vec<u32>,
}

impl DisjointSets {
    pub fn new(len: usize) -> Self {
        Self { parents: (0..len as u32).collect() }
    }

    #[inline]
    pub fn find(&mut self, mut member: u32) -> u32 {
        // Path halving keeps the trees shallow.
        while self.parents[member as usize] != member {
            let grandparent = self.parents[self.parents[member as usize] as usize];
            self.parents[member as usize] = grandparent;
            member = grandparent;
        }
        member
    }

    /// Returns whether the two were apart.
    #[inline]
    pub fn join(&mut self, a: u32, b: u32) -> bool {
        let a = self.find(a);
        let b = self.find(b);
        self.parents[a.max(b) as usize] = a.min(b);
        a != b
    }
}
