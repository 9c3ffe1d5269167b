//! Tells `host.mjs` about panics, since this target has no standard error.

#[link(wasm_import_module = "host")]
unsafe extern "C" {
    // The host only reads the bytes, and checks that they are within the module's memory.
    safe fn report_panic(start: *const u8, length: usize);
    #[cfg(feature = "tokio")]
    safe fn expect_panic(start: *const u8, length: usize);
}

#[unsafe(no_mangle)]
extern "C" fn set_panic_hook() {
    std::panic::set_hook(Box::new(|panic| {
        let text = panic.to_string();
        report_panic(text.as_ptr(), text.len());
    }));
}

/// From here on, the check passes only if it panics with a message that contains `words`.
#[cfg(feature = "tokio")]
pub fn must_panic_with(words: &str) {
    expect_panic(words.as_ptr(), words.len());
}
