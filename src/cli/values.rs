//! Reads the durations, counts and sizes that flags take.

use std::time::Duration;

const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);

/// The number in `text`, times the factor of the unit after it.
fn scaled(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim().replace('_', "");
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    Some(number.trim().parse::<f64>().ok().filter(|number| number.is_sign_positive())? * factor)
}

pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let units = [("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0)];
    (scaled(text, &units).or((text == "0").then_some(0.0)))
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|&duration| duration <= MAX_DURATION)
        .ok_or_else(|| {
            "expected a time of up to a week with its unit, like 500ms, 5s or 2m".to_owned()
        })
}

pub(super) fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|duration| !duration.is_zero())
        .ok_or_else(|| "it must be above 0".to_owned())
}

/// A whole number from `LEAST` to `MOST`, which may end in k, M, KB, MB, KiB or MiB.
pub(super) fn count<const LEAST: usize, const MOST: usize>(text: &str) -> Result<usize, String> {
    if matches!(text.as_bytes(), [b'0', b'0'..=b'9', b'0'..=b'9']) {
        return Err(
            "a comma starts another value, so write a number without one, like 1024 or 1_024"
                .to_owned(),
        );
    }
    let decimal = [("", 1.0), ("b", 1.0), ("k", 1e3), ("kb", 1e3), ("m", 1e6), ("mb", 1e6)];
    let units = [&decimal[..], &[("kib", 1024.0), ("mib", 1_048_576.0)]].concat();
    (scaled(text, &units).filter(|number| (number - number.round()).abs() < 1e-6))
        .map(|number| number.round() as usize)
        .filter(|number| (LEAST..=MOST).contains(number))
        .ok_or_else(|| format!("expected a whole number from {LEAST} to {MOST}"))
}

pub(super) fn share(text: &str) -> Result<f64, String> {
    let number = match text.trim().strip_suffix('%') {
        Some(percent) => percent.parse::<f64>().map(|percent| percent / 100.0),
        None => text.trim().parse(),
    };
    (number.ok().filter(|share| (0.0..=1.0).contains(share)))
        .ok_or_else(|| "expected a share from 0 to 1, like 0.02 or 2%".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_scale_and_nonsense_is_refused() {
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        assert_eq!(count::<0, 2_000_000>("1MiB"), Ok(1 << 20));
        assert_eq!(count::<0, 2_000_000>("1.1k"), Ok(1100));
        assert_eq!(count::<0, 2_000_000>("100_000"), Ok(100_000));
        assert_eq!(count::<0, 2_000_000>("1KB"), Ok(1000));
        assert!(count::<0, 2_000_000>("024").unwrap_err().contains("a comma"));
        assert_eq!(share("2%"), Ok(0.02));
        for text in ["", "-1s", "5", "NaNs", "infs", "1e400s", "999999h", "5 parsecs"] {
            assert!(duration(text).is_err(), "{text}");
        }
        for text in ["", "0", "11", "-1", "1.5", "1e3", "NaN", "99999999999999999999999"] {
            assert!(count::<1, 10>(text).is_err(), "{text}");
        }
        assert!(share("2").is_err() && share("NaN").is_err() && positive_duration("0s").is_err());
    }
}
