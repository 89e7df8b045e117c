//! The result of a call, and its message.

use std::{
    cell::RefCell,
    ffi::{CString, c_char},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
};

use tagward_client::{Error, Reason, Ruling};

use crate::code::{self, TAGWARD_BAD_ANSWER, TAGWARD_GOOD, TAGWARD_INVALID_ARGUMENT};

/// A decision, or the outcome of another call. It is a plain value, and owns nothing.
///
/// It is not an OPC UA status code, where zero is Good: a result that is filled with zeros is a refusal.
#[repr(C)]
#[derive(Debug, Clone, Copy)]
pub struct tagward_result {
    /// TAGWARD_GOOD, or why not. Later versions may add codes, which are all refusals.
    pub code: u32,
    /// Lets tagward_message() find the details of a failure.
    pub message_id: u32,
}

impl From<Reason> for tagward_result {
    #[inline]
    fn from(reason: Reason) -> Self {
        Self { code: code::of_reason(reason), message_id: 0 }
    }
}

/// A call that succeeds and has nothing to decide is good.
impl From<()> for tagward_result {
    #[inline]
    fn from((): ()) -> Self {
        Reason::Granted.into()
    }
}

/// A result that is not good. Without a message, the meaning of its code says all.
#[derive(Debug, Clone)]
pub(crate) struct Failure {
    code: u32,
    message: Option<String>,
}

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub(crate) fn new(code: u32, message: impl ToString) -> Self {
        Self { code, message: Some(message.to_string()) }
    }

    pub(crate) fn of_code(code: u32) -> Self {
        Self { code, message: None }
    }

    pub(crate) fn argument(message: impl ToString) -> Self {
        Self::new(TAGWARD_INVALID_ARGUMENT, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::new(code::of_error(&error), error)
    }
}

impl From<Reason> for Failure {
    fn from(reason: Reason) -> Self {
        Self::of_code(if reason.allows() { TAGWARD_BAD_ANSWER } else { code::of_reason(reason) })
    }
}

impl From<Box<Ruling>> for Failure {
    fn from(ruling: Box<Ruling>) -> Self {
        let refusal = ruling.reason().map(Self::from).or_else(|| ruling.error().cloned().map(Self::from));
        refusal.unwrap_or(Self::of_code(TAGWARD_BAD_ANSWER))
    }
}

thread_local! {
    /// The id and the text of the last message that a call on this thread gave.
    static LAST_MESSAGE: RefCell<Option<(u32, CString)>> = const { RefCell::new(None) };
}

/// Keeps the message for [`tagward_message`], so it must be converted on the thread that gets the result.
impl From<Failure> for tagward_result {
    #[cold]
    fn from(Failure { code, message }: Failure) -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let Some(message) = message else { return Self { code, message_id: 0 } };
        // Always odd, and so never 0.
        let message_id = NEXT_ID.fetch_add(2, Ordering::Relaxed);
        // A thread that is ending may have lost its storage. The meaning of the code then serves as the message.
        let _ = LAST_MESSAGE.try_with(|last| last.replace(Some((message_id, c_string(&message)))));
        Self { code, message_id }
    }
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// A code's name and meaning.
fn words(code: u32) -> [*const c_char; 2] {
    static WORDS: LazyLock<Vec<(u32, [CString; 2])>> =
        LazyLock::new(|| code::all().map(|(code, name, meaning)| (code, [name, meaning].map(c_string))).collect());
    match WORDS.iter().find(|(known, _)| *known == code) {
        Some((_, words)) => words.each_ref().map(|word| word.as_ptr()),
        None => [c"unknown".as_ptr(), c"the code is not one of this library's".as_ptr()],
    }
}

/// Whether the operation is allowed, or the call succeeded.
#[unsafe(no_mangle)]
pub extern "C" fn tagward_is_good(result: tagward_result) -> bool {
    result.code == TAGWARD_GOOD
}

/// The OPC UA status code to give the client. It is 0 (Good) only for a good result. A failure that has no status of
/// its own is BadUserAccessDenied.
#[unsafe(no_mangle)]
pub extern "C" fn tagward_status_code(result: tagward_result) -> u32 {
    if result.code == TAGWARD_GOOD { 0 } else { code::reason(result.code).unwrap_or(Reason::NoGrant).status_code() }
}

/// The result in one word, as the service and its audit trail spell it: "granted", "no_grant". The text is static.
#[unsafe(no_mangle)]
pub extern "C" fn tagward_result_name(result: tagward_result) -> *const c_char {
    let [name, _] = words(result.code);
    name
}

/// The result in plain words, for a log. It is never NULL or empty.
///
/// A failure's details are kept until the next call that fails on the same thread, and the text is valid until then or
/// until that thread ends. After that, and on other threads, this gives the general meaning of the code.
#[unsafe(no_mangle)]
pub extern "C" fn tagward_message(result: tagward_result) -> *const c_char {
    let kept = LAST_MESSAGE.try_with(|last| {
        last.borrow().as_ref().filter(|(id, _)| *id == result.message_id).map(|(_, message)| message.as_ptr())
    });
    let [_, meaning] = words(result.code);
    kept.ok().flatten().unwrap_or(meaning)
}
