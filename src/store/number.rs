//! Numbers, read and written as Redis does.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// The length of `i64::MIN` in digits.
const MAX_INTEGER_BYTES: usize = 20;
const MAX_FLOAT_BYTES: usize = 5 << 10;

/// Reads an integer only in the one spelling that Redis accepts.
pub(crate) fn integer(bytes: &[u8]) -> Option<i64> {
    let is_plain = matches!(bytes, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    if !is_plain || bytes.len() > MAX_INTEGER_BYTES {
        return None;
    }
    str::from_utf8(bytes).ok()?.parse().ok()
}

fn spells_infinity(bytes: &[u8]) -> bool {
    bytes.last().is_some_and(u8::is_ascii_alphabetic)
}

/// A decimal number or an infinity, however far out of range.
pub(super) fn any_float(bytes: &[u8]) -> Option<f64> {
    let text = (bytes.len() < MAX_FLOAT_BYTES).then(|| str::from_utf8(bytes).ok())??;
    text.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// The same, unless it is too large for a double.
pub(super) fn float(bytes: &[u8]) -> Option<f64> {
    any_float(bytes).filter(|number| number.is_finite() || spells_infinity(bytes))
}

/// As C's `%.{digits}g`.
pub(super) fn general(number: f64, digits: usize) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    } else if number.fract() == 0.0 && number.abs() < 1e14 && number != 0.0 {
        return itoa::Buffer::new().format(number as i64).to_owned();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent if (-4..digits as i32).contains(&exponent) => {
            trimmed(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)).to_owned()
        }
        exponent => format!("{}e{exponent:+03}", trimmed(mantissa)),
    }
}

fn trimmed(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

/// The 80 bits in which Redis on x86 adds to a string. They are emulated, so any processor agrees.
#[derive(Clone, Copy)]
pub(super) struct Extended(X87DoubleExtended);

impl Extended {
    pub fn read(bytes: &[u8]) -> Option<Extended> {
        let rough = any_float(bytes)?;
        if spells_infinity(bytes) {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Extended(if rough < 0.0 { -infinity } else { infinity }));
        }
        let read =
            X87DoubleExtended::from_str_r(str::from_utf8(bytes).ok()?, Round::NearestTiesToEven)
                .ok()?;
        (!read.status.contains(Status::OVERFLOW)).then_some(Extended(read.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum with up to 17 decimals and no exponent, unless it is infinite.
    pub fn sum(self, other: Extended) -> Option<String> {
        const SCALE: u128 = 10u128.pow(17);
        let sum = Some((self.0 + other.0).value).filter(|sum| sum.is_finite())?;
        let (mantissa, exponent) =
            (sum.to_bits() as u64, (sum.to_bits() >> 64 & 0x7fff) as i32 - 16383 - 63);
        let text = match u32::try_from(-exponent) {
            Err(_) => times_power_of_two(mantissa, exponent as u32),
            Ok(128..) => "0".to_owned(),
            Ok(shift) => {
                let exact = u128::from(mantissa) * SCALE;
                let (floor, rest) = (exact >> shift, exact & ((1 << shift) - 1));
                let scaled = floor + u128::from(2 * rest + (floor & 1) > 1 << shift);
                trimmed(&format!("{}.{:017}", scaled / SCALE, scaled % SCALE)).to_owned()
            }
        };
        Some(if sum.is_negative() && text != "0" { format!("-{text}") } else { text })
    }
}

fn times_power_of_two(mantissa: u64, mut exponent: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(mantissa)];
    while exponent > 0 {
        let (shift, mut carry) = (exponent.min(60), 0);
        for limb in &mut limbs {
            let product = (*limb << shift) + carry;
            (*limb, carry) = (product % LIMB, product / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        exponent -= shift;
    }
    let first = limbs.pop().unwrap_or(0).to_string();
    limbs.iter().rev().fold(first, |text, limb| format!("{text}{limb:019}"))
}

#[test]
fn numbers_are_written_as_c_writes_them() {
    let cases = [
        (1.1, "1.1000000000000001"),
        (1e17, "1e+17"),
        (-2.5e-5, "-2.5000000000000001e-05"),
        (0.0, "0"),
    ];
    cases.into_iter().for_each(|(number, text)| assert_eq!(general(number, 17), text));
    assert_eq!([general(f64::NEG_INFINITY, 17), general(0.1 + 0.2, 14)], ["-inf", "0.3"]);
    let sum = |one: &str, other: &str| {
        Extended::read(one.as_bytes())?.sum(Extended::read(other.as_bytes())?)
    };
    assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
    assert_eq!(sum("-1e-30", "0").unwrap(), "0");
    assert_eq!(sum("1267650600228229401496703205376", "0").unwrap(), (1u128 << 100).to_string());
    assert_eq!([sum("1", "inf"), sum("1e9999", "1"), sum(" 1", "1")], [None, None, None]);
}
