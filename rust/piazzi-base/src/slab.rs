//! Storage with stable keys, which are used again after a removal.

use std::ops::{Index, IndexMut};

pub struct Slab<T> {
    entries: Vec<Option<T>>,
    free: Vec<u32>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    #[inline]
    #[expect(clippy::len_without_is_empty, reason = "nothing asks")]
    pub fn len(&self) -> usize {
        self.entries.len() - self.free.len()
    }

    pub fn insert(&mut self, value: T) -> u32 {
        let key = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            self.entries.len() as u32 - 1
        });
        self.entries[key as usize] = Some(value);
        key
    }

    /// Takes out the value of a key that is in use.
    #[inline]
    pub fn remove(&mut self, key: u32) -> T {
        self.free.push(key);
        self.entries[key as usize].take().expect("the key is in use")
    }

    #[inline]
    pub fn get(&self, key: u32) -> Option<&T> {
        self.entries.get(key as usize)?.as_ref()
    }

    /// One more than the largest key that has been in use.
    #[inline]
    pub fn end(&self) -> u32 {
        self.entries.len() as u32
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = u32> {
        (0..self.end()).filter(|&key| self.get(key).is_some())
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, key: u32) -> &T {
        self.entries[key as usize].as_ref().expect("the key is in use")
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline(always)]
    fn index_mut(&mut self, key: u32) -> &mut T {
        self.entries[key as usize].as_mut().expect("the key is in use")
    }
}
