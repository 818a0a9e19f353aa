//! Puts the heap on huge pages, but only where it is full.
//!
//! Asking for them up front would leave a few mostly empty ones for each thread and size class, have
//! cores wait while the kernel finds and clears them, and let it fill in again what was given back.

use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

/// It is 2 MiB on 4 KiB pages, and up to 512 MiB on larger ones.
const SIZE_FILE: &str = "/sys/kernel/mm/transparent_hugepage/hpage_pmd_size";
/// A core could wait too long while a larger one is made.
const MOST_HUGE_PAGE_BYTES: usize = 2 << 20;
/// Smaller mappings are stacks and buffers.
const LEAST_HEAP_BYTES: usize = 32 << 20;
/// A huge page is worth it if no more than this part of it is not resident yet.
const WASTE_DIVISOR: usize = 16;
/// A range that takes less was not moved.
const NOTABLE_TIME: Duration = Duration::from_micros(100);
const REST_FACTOR: u32 = 3;
/// From Linux 6.1 on. libc names it only for some targets.
const MADV_COLLAPSE: libc::c_int = 25;

pub const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";

/// With `always` the kernel has done it already, and `never` is the operator's choice.
pub fn are_on_request() -> bool {
    fs::read_to_string(SETTING).is_ok_and(|choices| choices.contains("[madvise]"))
}

/// It is slow, since it rests after each range: a core that needs one waits while it is moved.
pub fn gather() {
    gather_while(|| true);
}

/// As [`gather`], but it returns false as soon as `may_go_on` does.
pub fn gather_while(may_go_on: impl Fn() -> bool) -> bool {
    let huge_bytes = fs::read_to_string(SIZE_FILE).ok().and_then(|text| text.trim().parse().ok());
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let page_bytes = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
    let (Ok(Some(page_bytes)), Some(huge_bytes @ 1..=MOST_HUGE_PAGE_BYTES)) =
        (page_bytes, huge_bytes)
    else {
        return true;
    };
    let Some(scratch) = Scratch::new(huge_bytes) else { return true };
    let mut needs_page = true;
    let mut residence = vec![0; huge_bytes / page_bytes as usize];
    for heap in maps.lines().filter_map(heap_in) {
        let first = heap.start.next_multiple_of(huge_bytes);
        for start in (first..=heap.end - huge_bytes).step_by(huge_bytes) {
            if !may_go_on() {
                return false;
            }
            if needs_page {
                scratch.warm_a_page();
            }
            let (start, began) = (std::ptr::without_provenance_mut(start), Instant::now());
            // SAFETY: `residence` has a byte for each page of the range. Neither call changes what
            // the range holds, and both fail if it is no longer mapped.
            unsafe {
                if libc::mincore(start, huge_bytes, residence.as_mut_ptr()) == 0
                    && residence.iter().filter(|page| **page & 1 == 0).count()
                        <= residence.len() / WASTE_DIVISOR
                {
                    libc::madvise(start, huge_bytes, MADV_COLLAPSE);
                }
            }
            needs_page = began.elapsed() > NOTABLE_TIME;
            if needs_page {
                std::thread::sleep(began.elapsed() * REST_FACTOR);
            }
        }
    }
    true
}

/// Address space for one huge page.
struct Scratch {
    mapping: *mut libc::c_void,
    huge_bytes: usize,
}

impl Scratch {
    fn new(huge_bytes: usize) -> Option<Self> {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping touches no existing memory, and the advice is only a hint.
        unsafe {
            let mapping = libc::mmap(std::ptr::null_mut(), 2 * huge_bytes, access, flags, -1, 0);
            (mapping != libc::MAP_FAILED).then(|| {
                libc::madvise(mapping, 2 * huge_bytes, libc::MADV_HUGEPAGE);
                Self { mapping, huge_bytes }
            })
        }
    }

    /// Takes a huge page and frees it, so that it is the next to be handed out. In a virtual machine
    /// the first touch of a page can take 10 ms, which must not fall while the cores are locked out.
    fn warm_a_page(&self) {
        let page = self.mapping.map_addr(|address| address.next_multiple_of(self.huge_bytes));
        // SAFETY: the page lies within the mapping, which nothing else uses.
        unsafe {
            page.cast::<u8>().write_volatile(1);
            libc::madvise(page, self.huge_bytes, libc::MADV_DONTNEED);
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: it is this one's own mapping, and nothing points into it.
        unsafe { libc::munmap(self.mapping, 2 * self.huge_bytes) };
    }
}

/// The range in a line of `/proc/self/maps`, if that is large, writable and no file's.
fn heap_in(line: &str) -> Option<Range<usize>> {
    let mut fields = line.split_whitespace();
    let (start, end) = fields.next()?.split_once('-')?;
    let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
    let is_anonymous = fields.next()? == "rw-p" && fields.nth(2)? == "0";
    (is_anonymous && range.len() >= LEAST_HEAP_BYTES).then_some(range)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_large_anonymous_mappings_are_heap() {
        let heap = heap_in("40000000-80000000 rw-p 00000000 00:00 0    [anon:mimalloc]");
        assert_eq!(heap, Some(0x4000_0000..0x8000_0000));
        assert_eq!(heap_in("40000000-40800000 rw-p 00000000 00:00 0"), None);
        assert_eq!(heap_in("40000000-80000000 ---p 00000000 00:00 0"), None);
        assert_eq!(heap_in("40000000-80000000 rw-p 00000000 fe:00 1234 /data/dump.rdb"), None);
    }
}
