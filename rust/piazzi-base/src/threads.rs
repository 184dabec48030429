//! Fork-join parallelism on a private rayon pool.
//!
//! Work is cut into portions by the *requested* thread count, and results are combined in the order
//! of the portions. Which thread runs a portion, and how many cores there really are, never changes a bit.

use std::any::Any;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::*};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// More portions than this only add overhead.
const MAX_THREADS: usize = 256;

/// How long a thread polls before it sleeps. An iteration is a quick succession of parallel steps,
/// and waking a thread can take longer than one of them.
const PATIENCE: Duration = Duration::from_micros(400);

/// The number of cores that this process may use.
pub fn available_cores() -> usize {
    static CORES: AtomicUsize = AtomicUsize::new(0);
    if CORES.load(Relaxed) == 0 {
        CORES.store(std::thread::available_parallelism().map_or(1, usize::from), Relaxed);
    }
    CORES.load(Relaxed)
}

/// Locks a mutex whose contents stay valid across a panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn pool_size() -> usize {
    available_cores().max(2) - 1
}

/// The pool of this process, or `None` if threads cannot be started. A forked child has none of its
/// parent's threads and may have inherited held locks, hence the process id and no mutex.
fn pool() -> Option<&'static rayon_core::ThreadPool> {
    static POOL: AtomicPtr<(u32, rayon_core::ThreadPool)> = AtomicPtr::new(std::ptr::null_mut());
    let current = POOL.load(Acquire);
    // SAFETY: the pointer is null or comes from `Box::leak` below, and is never freed.
    if let Some((process, pool)) = unsafe { current.as_ref() }
        && *process == std::process::id()
    {
        return Some(pool);
    }
    let builder = rayon_core::ThreadPoolBuilder::new().num_threads(pool_size()).stack_size(8 << 20);
    let pool = builder.thread_name(|index| format!("piazzi-{index}")).build().ok()?;
    let entry = Box::leak(Box::new((std::process::id(), pool)));
    POOL.store(entry, Release);
    Some(&entry.1)
}

/// One parallel step, whose portions any thread may claim.
struct Job {
    task: *const (dyn Fn(usize) + Sync),
    portions: usize,
    claimed: AtomicUsize,
    finished: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
    owner: std::thread::Thread,
}

// SAFETY: `task` points to a `Sync` closure; the other fields are `Send` and `Sync`.
unsafe impl Send for Job {}
// SAFETY: as above.
unsafe impl Sync for Job {}

impl Job {
    fn work(&self) {
        loop {
            let portion = self.claimed.fetch_add(1, Relaxed);
            if portion >= self.portions {
                return;
            }
            // SAFETY: `Team::run` keeps the closure alive until every portion has finished, and this
            // one has not.
            let task = unsafe { &*self.task };
            if let Err(payload) = catch_unwind(AssertUnwindSafe(|| task(portion))) {
                *lock(&self.panic) = Some(payload);
            }
            if self.finished.fetch_add(1, Release) + 1 == self.portions {
                self.owner.unpark();
            }
        }
    }
}

/// What a team's owner shares with its helpers.
#[derive(Default)]
struct TeamState {
    /// Those under way. A portion of one may have posted the next.
    jobs: Mutex<Vec<Arc<Job>>>,
    postings: AtomicUsize,
    helpers: AtomicUsize,
    closed: AtomicBool,
}

impl TeamState {
    fn help(&self) {
        loop {
            let seen = self.postings.load(Acquire);
            let job = lock(&self.jobs)
                .iter()
                .find(|job| job.claimed.load(Relaxed) < job.portions)
                .cloned();
            if let Some(job) = job {
                job.work();
                continue;
            }
            let news = poll(|| self.postings.load(Acquire) != seen || self.closed.load(Relaxed));
            if !news || self.closed.load(Relaxed) {
                self.helpers.fetch_sub(1, Relaxed);
                return;
            }
        }
    }
}

/// Whether `ready` came true within [`PATIENCE`].
fn poll(ready: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        for _ in 0..64 {
            if ready() {
                return true;
            }
            std::hint::spin_loop();
        }
        std::thread::yield_now();
    }
    false
}

/// The calling thread and the helpers that it borrows from the pool. The caller can run every portion
/// itself and waits only for portions that are running, so a busy pool cannot block it.
pub struct Team {
    threads: usize,
    state: Option<Arc<TeamState>>,
}

impl Team {
    /// The calling thread alone.
    pub const SOLO: Self = Self { threads: 1, state: None };

    pub fn new(threads: usize) -> Self {
        let threads = threads.clamp(1, MAX_THREADS);
        Self { threads, state: (threads > 1).then(Arc::default) }
    }

    /// This team, or the calling thread alone.
    #[inline]
    pub fn unless_serial(&self, is_parallel: bool) -> &Self {
        static SOLO: Team = Team::SOLO;
        if is_parallel { self } else { &SOLO }
    }

    /// The number of portions to cut work into.
    #[inline]
    pub fn portions(&self) -> usize {
        self.threads
    }

    /// The number of threads that can really run at once.
    #[inline]
    pub fn concurrency(&self) -> usize {
        self.threads.min(pool_size() + 1)
    }

    /// Calls `task(portion)` for each portion. Portions must not wait for each other.
    pub fn run(&self, portions: usize, task: &(dyn Fn(usize) + Sync)) {
        self.run_attended(portions, task, &|| ());
    }

    /// As [`Team::run`], calling `attend` on this thread now and then while it waits for the others.
    pub fn run_attended(&self, portions: usize, task: &(dyn Fn(usize) + Sync), attend: &dyn Fn()) {
        let (Some(state), true) = (&self.state, portions > 1) else {
            return (0..portions).for_each(task);
        };
        // SAFETY: only the lifetime changes. `Job::work` uses the pointer for unfinished portions
        // alone, and this function neither returns nor unwinds before all have finished.
        let task = unsafe {
            std::mem::transmute::<&(dyn Fn(usize) + Sync), &'static (dyn Fn(usize) + Sync)>(task)
        };
        let job = Arc::new(Job {
            task,
            portions,
            claimed: AtomicUsize::new(0),
            finished: AtomicUsize::new(0),
            panic: Mutex::new(None),
            owner: std::thread::current(),
        });
        let missing =
            (self.concurrency().min(portions) - 1).saturating_sub(state.helpers.load(Relaxed));
        let pool = if missing > 0 { pool() } else { None };
        lock(&state.jobs).push(job.clone());
        state.postings.fetch_add(1, Release);
        for pool in pool.iter().cycle().take(missing) {
            state.helpers.fetch_add(1, Relaxed);
            let state = state.clone();
            pool.spawn(move || state.help());
        }
        job.work();
        lock(&state.jobs).retain(|other| !Arc::ptr_eq(other, &job));
        let done = || job.finished.load(Acquire) == portions;
        if !poll(done) {
            while !done() {
                std::thread::park_timeout(Duration::from_millis(20));
                if let Err(payload) = catch_unwind(AssertUnwindSafe(attend)) {
                    *lock(&job.panic) = Some(payload);
                }
            }
        }
        if let Some(payload) = lock(&job.panic).take() {
            resume_unwind(payload);
        }
    }

    /// Maps each item on some thread, and returns the results in order.
    pub fn map<T: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        task: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        if self.threads == 1 {
            return items.into_iter().map(task).collect();
        }
        let slots: Vec<_> = items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
        self.run(slots.len(), &|portion| {
            let slot = &mut *lock(&slots[portion]);
            slot.1 = slot.0.take().map(&task);
        });
        slots.iter().filter_map(|slot| lock(slot).1.take()).collect()
    }

    /// Runs two tasks, which may use the team themselves.
    pub fn join<A: Send, B: Send>(
        &self,
        first: impl FnOnce() -> A + Send,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let first = Mutex::new((Some(first), None));
        let second = Mutex::new((Some(second), None));
        fn run<R>(slot: &mut (Option<impl FnOnce() -> R>, Option<R>)) {
            slot.1 = slot.0.take().map(|task| task());
        }
        self.run(2, &|portion| {
            if portion == 0 { run(&mut lock(&first)) } else { run(&mut lock(&second)) }
        });
        let results = lock(&first).1.take().zip(lock(&second).1.take());
        results.expect("both portions have run")
    }

    /// [`Team::map`] for tasks that can fail. The first error in order is returned.
    pub fn try_map<T: Send, R: Send, E: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        task: impl Fn(T) -> Result<R, E> + Sync,
    ) -> Result<Vec<R>, E> {
        if self.threads == 1 {
            return items.into_iter().map(task).collect();
        }
        self.map(items, task).into_iter().collect()
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        if let Some(state) = &self.state {
            state.closed.store(true, Relaxed);
        }
    }
}

/// Cuts `0..len` into `portions` consecutive ranges of nearly equal length.
pub fn even_ranges(len: usize, portions: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    (0..portions).map(move |portion| len * portion / portions..len * (portion + 1) / portions)
}

/// Cuts the indices of `weights` into `portions` consecutive ranges of nearly equal total weight.
pub fn balanced_ranges(weights: &[f64], portions: usize) -> Vec<Range<usize>> {
    let total: f64 = weights.iter().sum();
    let mut end = 0;
    let mut taken = 0.0;
    let cut = |portion: usize| {
        let start = end;
        let goal = total * (portion + 1) as f64 / portions as f64;
        while end < weights.len() && (portion + 1 == portions || taken + weights[end] / 2.0 <= goal)
        {
            taken += weights[end];
            end += 1;
        }
        start..end
    };
    (0..portions).map(cut).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_back_in_order_also_from_nested_teams() {
        let sums =
            Team::new(4).map(0..50u64, |i| Team::new(3).map(0..i, |j| j).iter().sum::<u64>());
        assert_eq!(sums, (0..50u64).map(|i| i * i.saturating_sub(1) / 2).collect::<Vec<_>>());
    }

    #[test]
    fn joined_tasks_can_use_their_own_team() {
        let team = Team::new(3);
        for len in 0..200u64 {
            let sum = |power: u32| team.map(0..len, |i| i.pow(power)).iter().sum::<u64>();
            assert_eq!(team.join(|| sum(0), || sum(1)), (len, len * len.saturating_sub(1) / 2));
        }
    }

    #[test]
    fn a_panic_in_a_portion_reaches_the_caller_and_spares_the_team() {
        let team = Team::new(2);
        assert!(
            catch_unwind(AssertUnwindSafe(|| team.run(8, &|portion| assert_ne!(portion, 5))))
                .is_err()
        );
        assert_eq!(team.map(0..3, |i| 2 * i), [0, 2, 4]);
    }

    #[test]
    fn ranges_balance_weight_and_cover_everything() {
        assert_eq!(balanced_ranges(&[6.0, 1.0, 2.0, 3.0], 2), [0..1, 1..4]);
        assert_eq!(balanced_ranges(&[], 2), [0..0, 0..0]);
    }
}
