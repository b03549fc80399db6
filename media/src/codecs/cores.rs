//! Gives a thread and its helpers different processor cores.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Read once, since a thread that has moved would count only its own.
static COUNT: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// How many threads the program may run at once.
pub fn count() -> usize {
    *COUNT
}

/// Runs `start`, which starts all of `threads` but the caller. Those inherit their share of the
/// program's cores, and the caller is left on the rest.
pub fn apart<T>(threads: usize, start: impl FnOnce() -> T) -> T {
    /// Callers take turns, so that several viewers' encoders do not crowd one core.
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let allowed = sched_getaffinity(Pid::this()).unwrap_or_default();
    let mut cores: Vec<_> =
        (0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect();
    let share = cores.len() / threads;
    let first = (TURN.fetch_add(1, Relaxed) * share).checked_rem(cores.len());
    cores.rotate_left(first.unwrap_or(0));
    let (own, helpers) = cores.split_at(share);
    move_to(helpers);
    let started = start();
    move_to(own);
    started
}

/// A refusal, as of no cores at all, leaves the thread where it is.
fn move_to(cores: &[usize]) {
    let mut set = CpuSet::new();
    let _ = cores
        .iter()
        .try_for_each(|core| set.set(*core))
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn own_cores() -> Vec<usize> {
        let set = sched_getaffinity(Pid::from_raw(0)).unwrap();
        (0..CpuSet::count()).filter(|core| set.is_set(*core).unwrap()).collect()
    }

    #[test]
    fn helpers_get_the_other_cores_and_a_lone_thread_gets_all_back() {
        let test = || {
            let all = own_cores();
            for _ in 0..3 {
                let helpers = apart(2, || std::thread::spawn(own_cores)).join().unwrap();
                let mut both = [helpers, own_cores()].concat();
                both.sort_unstable();
                assert!(both == all || all.len() == 1, "{both:?}");
            }
            apart(1, || ());
            assert_eq!(own_cores(), all);
        };
        std::thread::spawn(test).join().unwrap();
    }
}
