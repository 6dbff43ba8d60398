//! Errors as C sees them: a status code that a function returns, and a message that is kept for the calling thread.
//! Every exported function that can fail runs inside `guarded`, which produces both.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rnnd::ErrorKind;

/// The result of a call: `RNND_OK`, or one of the `RNND_ERROR_` codes. After a failure, `rnnd_last_error` gives the
/// message. Later releases may add codes.
///
/// Any function that returns a status can fail with `RNND_ERROR_ARGUMENT` or `RNND_ERROR_INTERNAL`, and most can fail
/// with `RNND_ERROR_MEMORY` or `RNND_ERROR_SYSTEM`. Each function's comment names its main further causes. A failed
/// call changes no index, and sets any handle that it would have returned to null.
pub type Status = i32;

/// The call succeeded.
pub const RNND_OK: Status = 0;
/// A pointer is null or misaligned, a length or a struct's `size` is wrong, a string is not UTF-8, or a cursor is in
/// use by another call.
pub const RNND_ERROR_ARGUMENT: Status = 1;
/// A row or a query has values that the index cannot use, such as NaN or infinity, or has too large a norm.
pub const RNND_ERROR_VALUE: Status = 2;
/// An argument or an option is outside its range.
pub const RNND_ERROR_OUT_OF_RANGE: Status = 3;
/// Two things that must agree do not, such as the dimensions of a query and an index.
pub const RNND_ERROR_MISMATCH: Status = 4;
/// An id or a text key is repeated, or no row has it.
pub const RNND_ERROR_KEY: Status = 5;
/// The file or the bytes are not an index, or are truncated or corrupt.
pub const RNND_ERROR_DAMAGED: Status = 6;
/// The index was saved by a newer release, in a format that this one cannot read.
pub const RNND_ERROR_NEWER_FORMAT: Status = 7;
/// The caller's `cancel` callback stopped the call.
pub const RNND_ERROR_CANCELLED: Status = 8;
/// Memory ran out.
pub const RNND_ERROR_MEMORY: Status = 9;
/// The operating system refused to read, to write or to start a thread.
pub const RNND_ERROR_SYSTEM: Status = 10;
/// The caller's buffer is too small, and nothing was written to it. If the function has a `length` argument, that has
/// been set to the length of the result.
pub const RNND_ERROR_BUFFER: Status = 11;
/// The call ran into a bug in rnnd. The index is as it was before the call.
pub const RNND_ERROR_INTERNAL: Status = 12;

pub(crate) struct Failure {
    pub status: Status,
    pub message: String,
}

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

pub(crate) fn bad_argument(message: impl Into<String>) -> Failure {
    Failure { status: RNND_ERROR_ARGUMENT, message: message.into() }
}

impl From<rnnd::Error> for Failure {
    fn from(error: rnnd::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Value => RNND_ERROR_VALUE,
            ErrorKind::OutOfRange => RNND_ERROR_OUT_OF_RANGE,
            ErrorKind::Key => RNND_ERROR_KEY,
            ErrorKind::Unsound => RNND_ERROR_DAMAGED,
            ErrorKind::NewerFormat => RNND_ERROR_NEWER_FORMAT,
            ErrorKind::Cancelled => RNND_ERROR_CANCELLED,
            ErrorKind::Memory => RNND_ERROR_MEMORY,
            ErrorKind::Threads | ErrorKind::Io => RNND_ERROR_SYSTEM,
            _ => RNND_ERROR_MISMATCH,
        };
        Self { status, message: error.to_string() }
    }
}

thread_local!(static LAST_MESSAGE: RefCell<CString> = RefCell::default());

/// Runs the `body` of an exported function, and returns its status. The message of a failure is kept for
/// `rnnd_last_error`. A panic is caught, because it must not unwind into C.
#[inline]
pub(crate) fn guarded(body: impl FnOnce() -> Outcome) -> Status {
    let failure = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return RNND_OK,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Failure { status: RNND_ERROR_INTERNAL, message: format!("a bug in rnnd: {}", cause.unwrap_or("no cause")) }
        }
    };
    let message = CString::new(failure.message.replace('\0', "\\0")).unwrap_or_default();
    let _thread_is_ending = LAST_MESSAGE.try_with(|last| last.replace(message));
    failure.status
}

/// Returns the message of this thread's last failure, in UTF-8, or "" if the thread has had none. The string belongs to
/// rnnd, and is valid until the thread's next failure or until the thread ends.
#[unsafe(no_mangle)]
pub extern "C" fn rnnd_last_error() -> *const c_char {
    LAST_MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Returns the library's version, such as "0.1.0". The string is static, and must not be freed.
#[unsafe(no_mangle)]
pub extern "C" fn rnnd_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
