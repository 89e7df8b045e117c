//! A path is written as it was read, and its segments fold as names do.
#![no_main]

use tagward_core::{Name, Path, Segment, fold};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = str::from_utf8(bytes) else { return };
    assert_eq!(fold(&fold(text)), fold(text), "folding twice changes nothing more");
    if let Ok(whole) = Path::from_segments([text]) {
        assert_eq!(whole.to_string().parse(), Ok(whole), "escapes keep a segment whole");
    }
    let path = match text.parse::<Path>() {
        Ok(path) => path,
        Err(error) => return assert!(!error.to_string().contains(char::is_control)),
    };
    assert_eq!(path.to_string(), text);
    assert_eq!(Path::from_segments(path.segments().map(Segment::as_str)).as_ref(), Ok(&path));
    assert_eq!(path.prefix(path.depth()), path);
    for segment in path.segments() {
        assert!(!matches!(segment.as_str(), "." | ".."));
        assert_eq!(segment.key(), segment.as_str().parse::<Name>().unwrap().key());
    }
});
