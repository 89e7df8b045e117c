//! Gives the shared library its soname.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        // The number changes only if the ABI breaks. The library's threads could not survive dlclose, hence nodelete.
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libtagward.so.1,-z,nodelete");
    }
}
