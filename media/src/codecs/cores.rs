//! Sets CPU affinity so that a thread and its worker threads run on different cores.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The number of cores. It is read only once, because a thread whose affinity has been narrowed
/// would count only its own cores.
static COUNT: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// How many threads the program may run at once.
pub fn count() -> usize {
    *COUNT
}

/// Runs `start`, which must spawn `threads` minus one worker threads. The workers inherit an
/// affinity mask with their share of the program's cores. The calling thread is then pinned to the
/// remaining cores.
pub fn apart<T>(threads: usize, start: impl FnOnce() -> T) -> T {
    /// Rotates the cores that each caller gets, so that several viewers' encoders do not all land
    /// on one core.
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

/// Sets the calling thread's affinity. If the kernel refuses, as it does for an empty list, the
/// affinity stays unchanged.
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
