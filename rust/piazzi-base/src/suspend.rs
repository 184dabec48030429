//! Computations that pause while their inputs are computed, many at a time, by their caller.
//!
//! They are futures, used as coroutines: nothing wakes them, and their caller resumes each in turn.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

/// Goes back to the caller of [`resume`], and continues at its next call.
pub fn pause() -> impl Future<Output = ()> {
    let mut has_paused = false;
    std::future::poll_fn(move |_| match std::mem::replace(&mut has_paused, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
}

/// Runs `task` up to its next pause, or to its end.
#[inline(always)]
pub fn resume<T>(task: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    task.poll(&mut Context::from_waker(Waker::noop()))
}

/// Runs `task` to its end.
#[inline(always)]
pub fn complete<T>(task: impl Future<Output = T>) -> T {
    let mut task = pin!(task);
    loop {
        if let Poll::Ready(result) = resume(task.as_mut()) {
            return result;
        }
    }
}
