//! Pins the threads of a pool to CPUs, for `Threads::pin`. *Siblings* are the logical CPUs, or hyperthreads, of one
//! physical core.

use rayon::ThreadPool;

use super::linux_file;

/// Pins each thread of `pool` to one of the CPUs that the calling thread may use. Every physical core gets a thread
/// before any sibling does, and the CPUs are used again if there are more threads. Returns the number of threads that
/// the system would not pin.
pub(super) fn pin(pool: &ThreadPool) -> usize {
    let allowed = core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id);
    let siblings_of = |cpu| linux_file(&format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"));
    let (cores, (sender, pinned)) = (physical_first(allowed, siblings_of), std::sync::mpsc::channel());
    pool.spawn_broadcast(move |thread| {
        let core = cores.iter().cycle().nth(thread.index());
        _ = sender.send(core.is_some_and(|&id| core_affinity::set_for_current(core_affinity::CoreId { id })));
    });
    pinned.iter().take(pool.current_num_threads()).filter(|pinned| !pinned).count()
}

/// Orders `cpus` so that the first CPU of every physical core comes first, then the second of every core, and so on.
/// Two CPUs are siblings if `siblings_of` returns the same text for both. With `None`, a CPU counts as a core of its
/// own.
fn physical_first(cpus: impl Iterator<Item = usize>, siblings_of: impl Fn(usize) -> Option<String>) -> Vec<usize> {
    let mut seen = std::collections::HashMap::new();
    let mut ranked: Vec<(usize, usize)> = cpus
        .map(|cpu| (siblings_of(cpu).map_or(1, |core| *seen.entry(core).and_modify(|n| *n += 1).or_insert(1)), cpu))
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, cpu)| cpu).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn physical_cores_come_before_their_siblings() {
        assert_eq!(physical_first([0, 1, 3, 4, 5].into_iter(), |cpu| Some((cpu / 2).to_string())), [0, 3, 4, 1, 5]);
        assert_eq!(physical_first(0..3, |_| None), [0, 1, 2]);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn more_threads_than_cores_are_each_pinned_within_the_mask() {
        let allowed = core_affinity::get_core_ids().unwrap();
        let pool = rayon::ThreadPoolBuilder::new().num_threads(allowed.len() + 3).build().unwrap();
        assert_eq!(pin(&pool), 0);
        for mask in pool.broadcast(|_| core_affinity::get_core_ids().unwrap()) {
            assert!(mask.len() == 1 && allowed.contains(&mask[0]));
        }
    }
}
