//! Turns C's pointers into references, after every check that can be made: for null, alignment and an impossible length.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

use crate::error::{Failure, Outcome, RNND_ERROR_BUFFER, bad_argument};

/// Refuses a pointer that cannot be the start of `len` values. The argument's `name` is for the message.
fn check<T>(pointer: *const T, len: usize, name: &str) -> Outcome {
    let problem = match len.checked_mul(size_of::<T>()).filter(|&bytes| isize::try_from(bytes).is_ok()) {
        _ if pointer.is_null() => "is null",
        _ if !pointer.is_aligned() => "is not aligned for its type",
        None => "has an impossible length",
        Some(_) => return Ok(()),
    };
    Err(bad_argument(format!("{name} {problem}")))
}

/// The `len` values at a `pointer`, which may be null if there are none.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, that many values must lie there, unchanged for `'a`.
#[inline]
pub(crate) unsafe fn slice<'a, T>(pointer: *const T, len: usize, name: &str) -> Outcome<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    check(pointer, len, name)?;
    // SAFETY: the pointer and the length have been checked, and the caller vouches for the memory.
    Ok(unsafe { std::slice::from_raw_parts(pointer, len) })
}

/// The one value at a `pointer`.
///
/// # Safety
///
/// As for [`slice()`].
#[inline]
pub(crate) unsafe fn value<'a, T>(pointer: *const T, name: &str) -> Outcome<&'a T> {
    // SAFETY: the caller's promise is passed on.
    unsafe { slice(pointer, 1, name) }.map(|one| &one[0])
}

/// Room for `len` results at a `pointer`, which may be null if there are none.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, there must be room for that many, which nothing else uses for `'a`.
#[inline]
pub(crate) unsafe fn slots<'a, T>(pointer: *mut T, len: usize, name: &str) -> Outcome<&'a mut [MaybeUninit<T>]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check(pointer, len, name)?;
    // SAFETY: the pointer and the length have been checked, and the caller vouches for the memory.
    Ok(unsafe { std::slice::from_raw_parts_mut(pointer.cast(), len) })
}

/// The one result at a `pointer`, which is first set to `initial`, so that it is defined after a failure too.
///
/// # Safety
///
/// As for [`slots`].
#[inline]
pub(crate) unsafe fn result<'a, T>(pointer: *mut T, initial: T, name: &str) -> Outcome<&'a mut T> {
    // SAFETY: the caller's promise is passed on.
    unsafe { slots(pointer, 1, name) }.map(|one| one[0].write(initial))
}

/// The text at a `pointer`.
///
/// # Safety
///
/// Unless the pointer is null, it must lead to bytes that end in a zero, unchanged for `'a`.
pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Outcome<&'a str> {
    check(pointer, 1, name)?;
    // SAFETY: the pointer is not null, and the caller vouches for the rest.
    unsafe { CStr::from_ptr(pointer) }.to_str().map_err(|_| bad_argument(format!("{name} is not UTF-8")))
}

/// The `len` texts that an array of pointers leads to.
///
/// # Safety
///
/// As for [`slice()`], and for each pointer as for [`text`].
pub(crate) unsafe fn texts<'a>(pointers: *const *const c_char, len: usize, name: &str) -> Outcome<Vec<&'a str>> {
    let (one_name, mut texts) = (format!("one of the {name}"), Vec::new());
    // SAFETY: the caller's promise is passed on.
    let pointers = unsafe { slice(pointers, len, name) }?;
    rnnd_support::reserve(&mut texts, len).map_err(rnnd::Error::from)?;
    for &pointer in pointers {
        // SAFETY: the caller's promise is passed on.
        texts.push(unsafe { text(pointer, &one_name) }?);
    }
    Ok(texts)
}

/// A struct whose first field is its own size, so that later releases can add fields at its end.
///
/// # Safety
///
/// The type must be `repr(C)`, start with that `usize`, have no padding at its end, and be valid for any bytes that C puts in its fields
/// and for all zeros, which stand for the defaults.
pub(crate) unsafe trait Growable: Copy {
    /// The struct's size in the first release that had it.
    const FIRST_SIZE: usize;
}

/// The size that the caller has given a growable struct.
///
/// # Safety
///
/// As for [`value`].
#[inline]
pub(crate) unsafe fn given_size<T: Growable>(pointer: *const T, name: &str) -> Outcome<usize> {
    /// A larger size is taken for a field that was never set.
    const LARGEST: usize = 4096;
    // SAFETY: the struct starts with its size.
    let size = check(pointer, 1, name).map(|()| unsafe { pointer.cast::<usize>().read() })?;
    match (T::FIRST_SIZE..=LARGEST).contains(&size) {
        true => Ok(size),
        false => Err(bad_argument(format!("the size of {name} is {size}; set it with sizeof"))),
    }
}

/// A copy of the growable struct at a `pointer`, with zeros for the fields that the caller's header lacks, or for all fields if
/// the pointer is null. A field that only a newer header has must be zero.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must lead to as many bytes as their first field says.
#[inline]
pub(crate) unsafe fn growable<T: Growable>(pointer: *const T, name: &str) -> Outcome<T> {
    let mut copy = MaybeUninit::<T>::zeroed();
    if !pointer.is_null() {
        // SAFETY: the caller's promise is passed on.
        let bytes = unsafe { slice(pointer.cast::<u8>(), given_size(pointer, name)?, name) }?;
        let (known, newer) = bytes.split_at(bytes.len().min(size_of::<T>()));
        if newer.iter().any(|&byte| byte != 0) {
            return Err(bad_argument(format!("{name} sets a field that this release lacks; upgrade rnnd")));
        }
        // SAFETY: `known` is no longer than the copy, and lies elsewhere.
        unsafe { copy.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(known.as_ptr(), known.len()) };
    }
    // SAFETY: a growable struct is valid for any such bytes.
    Ok(unsafe { copy.assume_init() })
}

/// Room for `needed` values in a `buffer` of this `capacity`.
///
/// # Safety
///
/// As for [`slots`], with that capacity.
pub(crate) unsafe fn room<'a, T>(buffer: *mut T, capacity: usize, needed: usize) -> Outcome<&'a mut [MaybeUninit<T>]> {
    // SAFETY: the caller's promise is passed on.
    unsafe { slots(buffer, capacity, "buffer") }?.get_mut(..needed).ok_or_else(|| Failure {
        status: RNND_ERROR_BUFFER,
        message: format!("the buffer has room for {capacity} values, and {needed} are needed"),
    })
}

/// Frees a handle, unless it is null.
///
/// # Safety
///
/// The handle must have come from `Box::into_raw`, and may not be used again.
pub(crate) unsafe fn free<T>(handle: *mut T) {
    crate::error::guarded(|| {
        // SAFETY: the caller hands the box back.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(())
    });
}
