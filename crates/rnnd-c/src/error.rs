//! Errors as C sees them: a code that each function returns, and a message that the thread can ask for.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rnnd::ErrorKind;

/// What a function returns: `RNND_OK`, or the kind of its failure. Later releases may add kinds.
pub type Status = i32;

/// The call succeeded.
pub const RNND_OK: Status = 0;
/// A pointer is null or misaligned, a length or a struct's size is wrong, or a text is not UTF-8.
pub const RNND_ERROR_ARGUMENT: Status = 1;
/// A row or a query holds a value that cannot be measured, such as NaN.
pub const RNND_ERROR_VALUE: Status = 2;
/// An argument or an option is outside its range.
pub const RNND_ERROR_OUT_OF_RANGE: Status = 3;
/// Things that must go together do not, such as the dimensions of a query and an index.
pub const RNND_ERROR_MISMATCH: Status = 4;
/// A key is repeated, or no row has it.
pub const RNND_ERROR_KEY: Status = 5;
/// A file or some bytes are not a whole, sound index.
pub const RNND_ERROR_DAMAGED: Status = 6;
/// The index was saved by a newer release.
pub const RNND_ERROR_NEWER_FORMAT: Status = 7;
/// The caller's `cancel` function stopped the call.
pub const RNND_ERROR_CANCELLED: Status = 8;
/// Memory ran out.
pub const RNND_ERROR_MEMORY: Status = 9;
/// The system refused to read, to write or to start a thread.
pub const RNND_ERROR_SYSTEM: Status = 10;
/// The caller's buffer is too small. The call has written the size that it needs, and nothing else.
pub const RNND_ERROR_BUFFER: Status = 11;
/// rnnd has a bug. The index is as it was before the call.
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

/// Runs the `body` of an exported function, and turns its failure or panic into a status and a message.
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

/// Returns the message of this thread's last failure, in UTF-8, or "" if it has had none. The text is valid until the thread's
/// next failure or its end.
#[unsafe(no_mangle)]
pub extern "C" fn rnnd_last_error() -> *const c_char {
    LAST_MESSAGE.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Returns the library's version, such as "0.1.0".
#[unsafe(no_mangle)]
pub extern "C" fn rnnd_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
