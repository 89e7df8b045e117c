//! Files in and out, through the public interface.
#![cfg(test)]

mod columns;
mod csv;
mod galaxy;
mod gateway;
mod ignition;
mod imported;
mod inode;
mod inputs;
mod into;
mod never_wider;
mod nodeset;
mod policy;
mod round_trip;
mod tags;
mod workbook;

/// The text in each encoding and with each line end that people save it in.
fn saved_again(text: &str) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for end in ["\n", "\r\n", "\r"] {
        let text = text.replace('\n', end);
        files.push(encoding_rs::WINDOWS_1252.encode(&text).0.into_owned());
        for text in [format!("\u{FEFF}{text}"), text] {
            files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            files.push(text.into_bytes());
        }
    }
    files
}
