#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| dnp3_host::internals::session(data));
