//! Turns the pointers that the exported functions get from C into references. It first makes every check that is
//! possible: for null, for alignment and for an impossible length. Most of these functions take the C argument's
//! `name`, to put in the error message.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

use crate::error::{Failure, Outcome, RNND_ERROR_BUFFER, bad_argument};

/// Refuses a pointer that cannot be the start of `len` values.
fn check<T>(pointer: *const T, len: usize, name: &str) -> Outcome {
    let problem = match len.checked_mul(size_of::<T>()).filter(|&bytes| isize::try_from(bytes).is_ok()) {
        _ if pointer.is_null() => "is null",
        _ if !pointer.is_aligned() => "is not aligned for its type",
        None => "has an impossible length",
        Some(_) => return Ok(()),
    };
    Err(bad_argument(format!("{name} {problem}")))
}

/// Borrows the `len` values at `pointer`, which may be null if `len` is 0.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must point to `len` initialised values that stay unchanged for `'a`.
#[inline]
pub(crate) unsafe fn slice<'a, T>(pointer: *const T, len: usize, name: &str) -> Outcome<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    check(pointer, len, name)?;
    // SAFETY: `check` has ruled out null, misalignment and a size over `isize::MAX`. The caller guarantees that the
    // `len` values exist and stay unchanged.
    Ok(unsafe { std::slice::from_raw_parts(pointer, len) })
}

/// Borrows the one value at `pointer`.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must point to an initialised value that may be borrowed for `'a`.
#[inline]
pub(crate) unsafe fn value<'a, T>(pointer: *const T, name: &str) -> Outcome<&'a T> {
    // SAFETY: the caller guarantees the one value that `slice` needs.
    unsafe { slice(pointer, 1, name) }.map(|one| &one[0])
}

/// Borrows the room for `len` results at `pointer`, which may be null if `len` is 0.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must point to writable room for `len` values, which nothing else uses
/// for `'a`.
#[inline]
pub(crate) unsafe fn slots<'a, T>(pointer: *mut T, len: usize, name: &str) -> Outcome<&'a mut [MaybeUninit<T>]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check(pointer, len, name)?;
    // SAFETY: `check` has ruled out null, misalignment and a size over `isize::MAX`. The caller guarantees exclusive
    // room for `len` values, and `MaybeUninit` does not need that room to be initialised.
    Ok(unsafe { std::slice::from_raw_parts_mut(pointer.cast(), len) })
}

/// Borrows the one result at `pointer`. It first sets the result to `initial`, so that the C caller finds a defined
/// value even if the call fails later.
///
/// # Safety
///
/// As for [`slots`], with a `len` of 1.
#[inline]
pub(crate) unsafe fn result<'a, T>(pointer: *mut T, initial: T, name: &str) -> Outcome<&'a mut T> {
    // SAFETY: the caller guarantees the exclusive room for one value that `slots` needs.
    unsafe { slots(pointer, 1, name) }.map(|one| one[0].write(initial))
}

/// Borrows the C string at `pointer`, and fails unless it is UTF-8.
///
/// # Safety
///
/// Unless the pointer is null, it must point to bytes that end in a zero and stay unchanged for `'a`.
pub(crate) unsafe fn text<'a>(pointer: *const c_char, name: &str) -> Outcome<&'a str> {
    check(pointer, 1, name)?;
    // SAFETY: `check` has ruled out null. The caller guarantees the final zero, and that the bytes stay unchanged.
    unsafe { CStr::from_ptr(pointer) }.to_str().map_err(|_| bad_argument(format!("{name} is not UTF-8")))
}

/// Borrows the C strings in an array of `len` pointers.
///
/// # Safety
///
/// The array must meet the conditions of [`slice()`], and each pointer in it those of [`text`].
pub(crate) unsafe fn texts<'a>(pointers: *const *const c_char, len: usize, name: &str) -> Outcome<Vec<&'a str>> {
    let (one_name, mut texts) = (format!("one of the {name}"), Vec::new());
    // SAFETY: the caller guarantees that the array is null or has `len` pointers.
    let pointers = unsafe { slice(pointers, len, name) }?;
    rnnd_support::reserve(&mut texts, len).map_err(rnnd::Error::from)?;
    for &pointer in pointers {
        // SAFETY: the caller guarantees that each pointer is null or points to a zero-terminated string.
        texts.push(unsafe { text(pointer, &one_name) }?);
    }
    Ok(texts)
}

/// A struct whose first field is its own size, so that later releases can add fields at its end. A program that was
/// compiled with an older or a newer C header (`rnnd.h`) then still works.
///
/// # Safety
///
/// The type must be `repr(C)`, start with that `usize`, and have no padding at its end. It must be valid for any values
/// that C puts in its fields, and for all zeros, which stand for the defaults.
pub(crate) unsafe trait Growable: Copy {
    /// The struct's size in the first release that had it.
    const FIRST_SIZE: usize;
}

/// Reads the `size` field of the caller's struct, and fails unless that is from `T::FIRST_SIZE` to 4,096.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must point to an initialised `usize`.
#[inline]
pub(crate) unsafe fn given_size<T: Growable>(pointer: *const T, name: &str) -> Outcome<usize> {
    /// A size above this is taken to mean that the caller left the field uninitialised.
    const LARGEST: usize = 4096;
    // SAFETY: `check` has ruled out null and misalignment, and the caller guarantees the `usize` at the struct's start.
    let size = check(pointer, 1, name).map(|()| unsafe { pointer.cast::<usize>().read() })?;
    match (T::FIRST_SIZE..=LARGEST).contains(&size) {
        true => Ok(size),
        false => Err(bad_argument(format!("the size of {name} is {size}; set it with sizeof"))),
    }
}

/// Copies the caller's struct at `pointer`. Fields that the caller's older header lacks become zero, and so do all
/// fields if the pointer is null. It fails if a field that only a newer header has is not zero.
///
/// # Safety
///
/// Unless the pointer is null or misaligned, it must point to as many bytes as the struct's first field says.
#[inline]
pub(crate) unsafe fn growable<T: Growable>(pointer: *const T, name: &str) -> Outcome<T> {
    let mut copy = MaybeUninit::<T>::zeroed();
    if !pointer.is_null() {
        // SAFETY: the caller guarantees that the struct has its `size` field, and as many bytes as that says.
        let bytes = unsafe { slice(pointer.cast::<u8>(), given_size(pointer, name)?, name) }?;
        let (known, newer) = bytes.split_at(bytes.len().min(size_of::<T>()));
        if newer.iter().any(|&byte| byte != 0) {
            return Err(bad_argument(format!("{name} sets a field that this release lacks; upgrade rnnd")));
        }
        // SAFETY: `known` has at most `size_of::<T>()` bytes, and cannot overlap the local `copy`.
        unsafe { copy.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(known.as_ptr(), known.len()) };
    }
    // SAFETY: the copy holds zeros and the caller's field values, and `Growable` guarantees that `T` is valid for both.
    Ok(unsafe { copy.assume_init() })
}

/// Borrows the first `needed` slots of a `buffer` that has room for `capacity` values. It fails with
/// `RNND_ERROR_BUFFER` if the buffer is too small.
///
/// # Safety
///
/// As for [`slots`], with a `len` of `capacity`.
pub(crate) unsafe fn room<'a, T>(buffer: *mut T, capacity: usize, needed: usize) -> Outcome<&'a mut [MaybeUninit<T>]> {
    // SAFETY: the caller guarantees the exclusive room for `capacity` values that `slots` needs.
    unsafe { slots(buffer, capacity, "buffer") }?.get_mut(..needed).ok_or_else(|| Failure {
        status: RNND_ERROR_BUFFER,
        message: format!("the buffer has room for {capacity} values, and {needed} are needed"),
    })
}

/// Frees a handle, or does nothing if it is null.
///
/// # Safety
///
/// Unless it is null, the handle must have come from `Box::into_raw`, and must not be used again.
pub(crate) unsafe fn free<T>(handle: *mut T) {
    crate::error::guarded(|| {
        // SAFETY: the handle is not null, so the caller guarantees that it came from `Box::into_raw` and has no other
        // user.
        drop((!handle.is_null()).then(|| unsafe { Box::from_raw(handle) }));
        Ok(())
    });
}
