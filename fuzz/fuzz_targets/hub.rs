#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| nowcam_lab::fuzz::hub(input));
