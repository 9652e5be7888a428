#![no_main]
libfuzzer_sys::fuzz_target!(|input: &[u8]| rmm_fuzz::plans(input));
