//! Sets CPU affinity so that a thread and its worker threads run on different fast cores.

use std::collections::BTreeSet;
use std::fs;
use std::iter::{once, repeat_with};
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// A core counts as fast if it has this share of the fastest one's capacity. The little cores of a
/// big.LITTLE processor have 0.3 to 0.6.
const FAST_SHARE: f64 = 0.75;
/// The kernel's list of threads can leave some out if another ends meanwhile, so it is read this often.
const LISTINGS: usize = 4;
const THIS_THREAD: Pid = Pid::from_raw(0);

/// The number of cores, which heeds a container's quota. It is read only once, because a thread whose
/// affinity has been narrowed would count only its own cores.
static COUNT: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));

/// How many threads the program may run at once on fast cores. A frame's slices are of equal size, so
/// one on a slow core would hold up all.
pub fn count() -> usize {
    (*COUNT).min(fast_cores().len()).max(1)
}

/// Runs `start`, which spawns the workers for a job of `threads` threads, and divides the program's fast cores
/// among them. FFmpeg spawns one worker fewer and works in the calling thread too, so that gets the first share.
/// x264 spawns them all and lets the caller wait, so its last worker gets the first share as well.
pub fn apart<T>(threads: usize, start: impl FnOnce() -> T) -> T {
    /// Rotates the cores that each caller gets, so that several viewers' encoders do not all land
    /// on one core.
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let (mut cores, turn) = (fast_cores(), TURN.fetch_add(1, Relaxed));
    let first = (turn * (cores.len() / threads)).checked_rem(cores.len());
    cores.rotate_left(first.unwrap_or(0));
    move_to(THIS_THREAD, &cores);
    if threads == 1 {
        return start();
    }
    let (started, workers) = spawned_by(&format!("slices-{}", turn % 100_000_000), start);
    let start_of = |share: usize| share * cores.len() / threads;
    workers.get(threads - 1).copied().into_iter().for_each(never_preempt);
    for (thread, share) in once(THIS_THREAD).chain(workers).zip((0..threads).cycle()) {
        move_to(thread, &cores[start_of(share)..start_of(share + 1)]);
    }
    started
}

/// Runs `start`, and finds the threads that it has spawned. A thread inherits its parent's name, so the caller
/// has `name` meanwhile, which must be unique and of at most 15 bytes. Without `/proc` it finds none.
fn spawned_by<T>(name: &str, start: impl FnOnce() -> T) -> (T, Vec<Pid>) {
    const OWN_NAME: &str = "/proc/thread-self/comm";
    let Ok(before) = fs::read_to_string(OWN_NAME) else { return (start(), Vec::new()) };
    _ = fs::write(OWN_NAME, name);
    let started = start();
    _ = fs::write(OWN_NAME, before.trim_end());
    let has_name = |thread: &Pid| {
        fs::read_to_string(format!("/proc/self/task/{thread}/comm"))
            .is_ok_and(|it| it.trim_end() == name)
    };
    let listed = BTreeSet::from_iter(repeat_with(all_threads).take(LISTINGS).flatten());
    (started, listed.into_iter().filter(has_name).collect())
}

fn all_threads() -> impl Iterator<Item = Pid> {
    let tasks = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    tasks.filter_map(|task| task.file_name().to_str()?.parse().ok()).map(Pid::from_raw)
}

/// The fast ones among the cores that the process may use.
fn fast_cores() -> Vec<usize> {
    let read = |core, file: &str| {
        fs::read_to_string(format!("/sys/devices/system/cpu/cpu{core}/{file}"))
            .ok()?
            .trim()
            .parse()
            .ok()
    };
    fastest(cores_of(Pid::this()), read)
}

/// `read` gives the number in one of a core's files in sysfs. Not every kernel states the capacity.
fn fastest(mut cores: Vec<usize>, read: impl Fn(usize, &str) -> Option<f64>) -> Vec<usize> {
    let of_all = |file| cores.iter().map(|core| read(*core, file)).collect::<Option<Vec<_>>>();
    if let Some(speeds) = of_all("cpu_capacity").or_else(|| of_all("cpufreq/cpuinfo_max_freq")) {
        let least = speeds.iter().copied().fold(0.0, f64::max) * FAST_SHARE;
        let mut speeds = speeds.into_iter();
        cores.retain(|_| speeds.next() >= Some(least));
    }
    cores
}

fn cores_of(thread: Pid) -> Vec<usize> {
    let allowed = sched_getaffinity(thread).unwrap_or_default();
    (0..CpuSet::count()).filter(|core| allowed.is_set(*core) == Ok(true)).collect()
}

/// Has a worker wait until its core's thread blocks. On waking it would otherwise take the core from the caller,
/// which has yet to give the other workers their jobs.
#[allow(unsafe_code)]
fn never_preempt(thread: Pid) {
    // SAFETY: all zeros is a valid `sched_param`, and the call only reads it. If it fails, nothing changes.
    unsafe { libc::sched_setscheduler(thread.as_raw(), libc::SCHED_BATCH, &std::mem::zeroed()) };
}

/// Sets a thread's affinity. If the kernel refuses, as it does for an empty list, the
/// affinity stays unchanged.
fn move_to(thread: Pid, cores: &[usize]) {
    let mut set = CpuSet::new();
    let _ = cores
        .iter()
        .try_for_each(|core| set.set(*core))
        .and_then(|()| sched_setaffinity(thread, &set));
}

#[cfg(test)]
mod tests {
    use std::iter::repeat_n;
    use std::sync::{Arc, Barrier};
    use std::thread::spawn;

    use super::*;

    fn own_cores() -> Vec<usize> {
        cores_of(THIS_THREAD)
    }

    #[test]
    fn the_fast_cores_are_chosen_among_those_allowed() {
        // An RK3588 has four Cortex-A55 and four A76, two of which run a little slower.
        let rk3588 = [414.0, 414.0, 414.0, 414.0, 1000.0, 1000.0, 1024.0, 1024.0];
        for known in ["cpu_capacity", "cpufreq/cpuinfo_max_freq"] {
            let read = |core: usize, file: &str| (file == known).then(|| rk3588[core]);
            assert_eq!(fastest((0..8).collect(), read), [4, 5, 6, 7]);
            assert_eq!(fastest(vec![2, 3, 4], read), [4]);
            assert_eq!(fastest(vec![0, 1], read), [0, 1]);
        }
        assert_eq!(fastest(vec![0, 5], |_, _| None), [0, 5]);
    }

    #[test]
    fn each_working_thread_gets_other_cores_and_a_lone_thread_gets_all_back() {
        let test = || {
            let all = fast_cores();
            // With one worker the caller works too, and with two it waits.
            for count in [1, 2, 1, 2] {
                let pinned = Arc::new(Barrier::new(count + 1));
                let spawn = |pinned: Arc<Barrier>| spawn(move || (pinned.wait(), own_cores()).1);
                let workers =
                    apart(2, || Vec::from_iter(repeat_n(&pinned, count).cloned().map(spawn)));
                pinned.wait();
                let mut shares = Vec::from_iter(workers.into_iter().map(|it| it.join().unwrap()));
                shares.extend((count == 1).then(own_cores));
                let mut both = shares.concat();
                both.sort_unstable();
                assert!(both == all || all.len() == 1, "{shares:?}");
            }
            apart(1, || ());
            assert_eq!(own_cores(), all);
        };
        spawn(test).join().unwrap();
    }
}
