//! Deals the members of a batch out to threads, and stops them all when asked.

use super::threads::{Team, lock};
use crate::error::{Error, Result};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::ThreadId;

pub struct Dispatcher<'a> {
    callback: &'a (dyn Fn(usize) -> Result<()> + Sync),
    caller: ThreadId,
    finished: AtomicUsize,
    stopped: AtomicBool,
    reason: Mutex<Option<Error>>,
}

impl<'a> Dispatcher<'a> {
    pub fn new(callback: &'a (dyn Fn(usize) -> Result<()> + Sync)) -> Self {
        Self {
            callback,
            caller: std::thread::current().id(),
            finished: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
            reason: Mutex::new(None),
        }
    }

    #[inline]
    pub fn stop(&self, reason: Error) {
        lock(&self.reason).get_or_insert(reason);
        self.stopped.store(true, Relaxed);
    }

    /// Counts `finished` more members, tells the callback if this is the calling thread, and returns
    /// whether to go on.
    pub fn check_in(&self, finished: usize) -> bool {
        let total = self.finished.fetch_add(finished, Relaxed) + finished;
        if !self.stopped.load(Relaxed)
            && std::thread::current().id() == self.caller
            && let Err(reason) = (self.callback)(total)
        {
            self.stop(reason);
        }
        !self.stopped.load(Relaxed)
    }

    /// Runs `work` on each thread of the team. Each takes what it does from the shared `items`.
    pub fn deal<T>(
        &self,
        team: &Team,
        items: impl Iterator<Item = T> + Send,
        work: impl Fn(&mut dyn Iterator<Item = T>) -> Result<()> + Sync,
    ) {
        let items = Mutex::new(items);
        let task = |_| {
            let next = || if self.stopped.load(Relaxed) { None } else { lock(&items).next() };
            work(&mut std::iter::from_fn(next)).unwrap_or_else(|reason| self.stop(reason));
        };
        team.run_attended(team.concurrency(), &task, &|| _ = self.check_in(0));
    }

    #[inline]
    pub fn finish(self) -> Result<()> {
        self.check_in(0);
        lock(&self.reason).take().map_or(Ok(()), Err)
    }
}
