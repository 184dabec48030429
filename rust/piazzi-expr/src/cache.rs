//! A bounded cache of compiled code.

use piazzi_base::error::Result;
use piazzi_base::threads::lock;
use std::sync::{Arc, Mutex};

/// The code of the variants that were used last, the latest at the end.
pub(crate) struct Cache<K, T>(Mutex<Vec<(K, Arc<T>)>>);

impl<K, T> Default for Cache<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + PartialEq, T> Cache<K, T> {
    /// A cost of two blocks has about a dozen variants, by which is constant, shared or eliminated.
    const CAPACITY: usize = 16;

    pub fn get(&self, variant: &K, compile: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        {
            let mut entries = lock(&self.0);
            if let Some(index) = entries.iter().rposition(|(known, _)| known == variant) {
                let code = entries[index].1.clone();
                entries[index..].rotate_left(1);
                return Ok(code);
            }
        }
        // Without the lock, so that other variants compile on other threads meanwhile.
        let code = Arc::new(compile()?);
        let mut entries = lock(&self.0);
        entries.retain(|(known, _)| known != variant);
        if entries.len() == Self::CAPACITY {
            entries.remove(0);
        }
        entries.push((variant.clone(), code.clone()));
        Ok(code)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_keeps_the_variants_in_use_and_forgets_the_stale_ones() {
        let cache = Cache::default();
        let get = |size: usize, fresh: i32| *cache.get(&size, || Ok(fresh)).unwrap();
        for size in 1..100 {
            assert_eq!(get(0, size as i32), 1);
            get(size, 0);
        }
        assert_eq!(lock(&cache.0).len(), Cache::<usize, i32>::CAPACITY);
        assert_eq!((get(99, -1), get(1, -1)), (0, -1));
    }
}
