#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| wirehub::fuzzing::amqp1(input));
